package daemon

import (
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"testing"
)

func TestIPv4WildcardDoesNotListenOnIPv6(t *testing.T) {
	f := newHTTPFront(http.NotFoundHandler(), slog.New(slog.DiscardHandler))
	defer f.close()
	if err := f.configure([]netip.AddrPort{netip.AddrPortFrom(netip.IPv4Unspecified(), 0)}); err != nil {
		t.Fatal(err)
	}
	if bound := f.listeners[0].Addr().(*net.TCPAddr); bound.IP.To4() == nil {
		t.Errorf("it listens on %s", bound)
	}
}
