package tor

import (
	"context"
	"fmt"
	"net"
	"strings"
	"time"
)

// probeTimeout is ample for a Tor on loopback, even a busy one.
const probeTimeout = 5 * time.Second

// system is where a machine has its Tor. Tests put their own in its place.
type system struct {
	socks    string
	controls []string
	// programs go beyond PATH, which for a service or a plain user often lacks tor's directory.
	programs []string
}

func defaultSystem() system {
	return system{
		socks:    "127.0.0.1:9050",
		controls: []string{"unix:/run/tor/control", "127.0.0.1:9051"},
		programs: []string{"tor", "/usr/sbin/tor", "/usr/local/bin/tor", "/opt/homebrew/bin/tor"},
	}
}

// connect reaches one of Tor's ports, written as in a torrc.
func connect(ctx context.Context, addr string) (net.Conn, error) {
	var dialer net.Dialer
	if path, ok := strings.CutPrefix(addr, "unix:"); ok {
		return dialer.DialContext(ctx, "unix", path)
	}
	return dialer.DialContext(ctx, "tcp", addr)
}

// probe tells Tor from another proxy on its port, which would send traffic out
// in the open. Only Tor knows RESOLVE, and it answers for an address without
// using the network.
func probe(ctx context.Context, addr string) error {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	conn, err := connect(ctx, addr)
	if err != nil {
		return err
	}
	defer conn.Close()
	request := request{command: commandResolve, host: "127.0.0.1"}
	if request.send(ctx, conn, "probe") != nil {
		return fmt.Errorf("what listens on %s does not answer as Tor does", addr)
	}
	return nil
}

// openSystemSOCKS returns nil if the system's Tor is not there, or not wanted.
func (t *Tor) openSystemSOCKS(ctx context.Context) net.Conn {
	t.mu.Lock()
	known, managing := t.systemSOCKS != "", t.managed != nil && !t.managed.hasEnded()
	t.mu.Unlock()
	if t.config.Torrc != "" || !known && (managing || probe(ctx, t.system.socks) != nil) {
		return nil
	}
	addr := t.system.socks
	conn, err := connect(ctx, addr)
	if err != nil {
		addr = ""
	} else {
		t.report(sourceSystem, addr, nil)
	}
	t.mu.Lock()
	t.systemSOCKS = addr
	t.mu.Unlock()
	return conn
}

// configuredSOCKS is tor.socks, or what the Tor at tor.control says it is.
func (t *Tor) configuredSOCKS(ctx context.Context) (string, error) {
	if t.config.SOCKS != "" {
		return t.config.SOCKS, nil
	}
	c, err := openController(ctx, t.config.Control)
	if err != nil {
		return "", err
	}
	defer c.close()
	return c.socksAddress()
}
