package e2e

import (
	"testing"

	"wayfind/internal/testkit"
)

func TestCertRevocationAndANewKey(t *testing.T) {
	s := newNameSystem(t, 3)
	u, site := s.user(), startGreeter(t)
	s.give(u, "example.n", 1)
	s.startWitnesses()
	u.start()
	reached := func(want bool) {
		t.Helper()
		testkit.Eventually(t, "the daemon follows the certificate", func() bool {
			return (u.curl("http://example.n:9/").stdout == greetingText) == want
		})
	}
	expose := func() *process {
		p := u.launch("expose", site, "--name", "example.n", "--noise", "--advertise", "127.0.0.1")
		p.await(t, "published to")
		reached(true)
		return p
	}

	wantText(t, u.wayfind("cert", "issue", "example.n", "--challenge", "event").must(t), "is certified until", s.operators[2].npub)
	server := expose()
	wantText(t, u.wayfind("cert", "revoke", "example.n").must(t), "revoked the certificate")
	reached(false)
	u.await(t, "its certificate was revoked")
	server.await(t, "transport key has been revoked")
	server.stop()
	expose()
}
