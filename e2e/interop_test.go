//go:build interop

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"wayfind/internal/testkit"
)

// startIndependentRelay starts the relay in interop/, which shares no code with
// wayfind and so cannot share a mistake.
func startIndependentRelay(t *testing.T) (url string) {
	if _, err := os.Stat("../interop/node_modules"); err != nil {
		t.Fatal("the relay is not installed; run `make interop`")
	}
	relay := start(t, testkit.Need(t, "node"), "../interop/relay.js")
	relay.await(t, "ws://")
	t.Cleanup(func() {
		if relay.stderr.Contains("refused: ") {
			t.Error("the relay found a message malformed")
		}
	})
	return strings.TrimSpace(relay.stdout.String())
}

func TestInteropPublishAndResolve(t *testing.T) {
	relay, site := startIndependentRelay(t), startGreeter(t)
	o, certifier := newOwner(t), newOwner(t)
	o.flags, certifier.flags = append(o.flags, "--relay", relay), append(certifier.flags, "--relay", relay)
	settings := fmt.Sprintf("relays = [%q]\nkey_file = %q\n%s", relay, filepath.Join(certifier.dir, "key"), loopbackPolicy)
	d := startDaemon(t, "%s", settings)
	strict := startDaemon(t, "%scertifiers = [%q]", settings, certifier.npub)

	// Each of these replaces both records, which the daemon must learn by push.
	var exposed *process
	for _, flags := range [][]string{nil, {"--noise"}, {"--private", certifier.npub}} {
		if exposed != nil {
			exposed.stop()
		}
		exposed = o.expose(site, flags...)
		exposed.await(t, "published to 1 of 1 relays")
		d.awaitGreeting(o.name, true)
	}

	strict.awaitGreeting(o.name, false)
	certifier.wayfind("attest", o.npub).must(t)
	strict.awaitGreeting(o.name, true)
	certifier.wayfind("revoke", o.npub).must(t)
	strict.awaitGreeting(o.name, false)

	exposed.stop()
	o.wayfind("expose", "--withdraw").must(t)
	if got := o.wayfind("resolve", o.name); got.status != 1 {
		t.Errorf("after the withdrawal: %s", got)
	}
	o.expose(site).await(t, "published to 1 of 1 relays")
	d.awaitGreeting(o.name, true)
}
