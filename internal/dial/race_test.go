package dial

import (
	"net"
	"net/netip"
	"strings"
	"testing"
)

func TestTCPPassesOverAnAddressThatFails(t *testing.T) {
	listener, err := net.Listen("tcp4", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	open := listener.Addr().(*net.TCPAddr).AddrPort()
	addrs := []netip.Addr{netip.IPv6Loopback(), open.Addr()}
	conn, err := TCP(t.Context(), addrs, open.Port())
	if err != nil {
		t.Fatal(err)
	}
	conn.Close()
	if _, err := TCP(t.Context(), addrs[1:], 0); err == nil || !strings.Contains(err.Error(), "127.0.0.1") {
		t.Errorf("got %v, want an error that names the address", err)
	}
}
