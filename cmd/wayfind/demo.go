package main

import (
	"context"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"wayfind/internal/demo"
)

// demoPatience bounds the start of the demo's network, and of its Tor.
const demoPatience = 5 * time.Minute

func (a *app) demoCommand() *cobra.Command {
	var noTor bool
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Run the daemon on a small network of its own, with commands to try",
		Long: `Run the daemon with two relays, three registries and witnesses, and a few
sites, all on loopback. It needs no internet, reads no configuration and leaves
no files. If tor is installed, it also starts a private Tor network.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return a.demo(cmd.Context(), noTor) },
	}
	a.listenFlags(cmd)
	cmd.Flags().BoolVar(&noTor, "no-tor", false, "leave out the private Tor network")
	return cmd
}

func (a *app) demo(ctx context.Context, noTor bool) error {
	starting, cancel := context.WithTimeout(ctx, demoPatience)
	defer cancel()
	a.note("Starting relays, registries, witnesses and sites on loopback…")
	_, torMissing := exec.LookPath("tor")
	d, err := demo.Start(starting, demo.Options{
		Flags: a.flags, Log: a.loggerFrom(slog.LevelInfo), Background: a.quietLogger(), Version: buildVersion(),
		Tor: !noTor && torMissing == nil,
	})
	if err != nil && ctx.Err() != nil {
		return nil
	} else if err != nil {
		return err
	}
	defer d.Close()

	listen := d.Daemon.Listeners()
	dns, proxy := listen.DNS[0], "curl -x socks5h://"+listen.SOCKS[0].String()
	program, _ := filepath.Abs(os.Args[0])
	if !strings.ContainsRune(os.Args[0], filepath.Separator) {
		program = os.Args[0]
	} else if strings.Contains(program, " ") {
		program = `"` + program + `"`
	}
	self := program + " --config " + d.ConfigFile
	dig := func(question string) { a.say("    dig @%s -p %d %s", dns.Addr(), dns.Port(), question) }
	curl := func(host string) { a.say("    %s http://%s/", proxy, host) }
	step := func(format string, args ...any) {
		a.say("")
		a.say(format, args...)
	}
	step("Look up a key and a FIND name, and fetch a site over pinned TLS:")
	dig(d.Site)
	dig(demo.FINDName + " MX")
	curl(d.Site)
	step("A FIND name with a certificate is reached by Nostr Noise:")
	curl(demo.NoiseName)
	step("Trust the proxy's own CA, as `wayfind ca trust` makes a browser do, and a verified site has a padlock:")
	a.say("    %s ca >%s && %s --cacert %[2]s https://%[4]s/", self, d.CAFile, proxy, d.Site)
	step("ssh's ProxyCommand gets a verified connection in this way:")
	a.say(`    printf 'GET / HTTP/1.0\r\n\r\n' | %s connect %s 80`, self, d.Site)
	step("This service moves every %v, and its name follows:", demo.MoveEvery)
	dig(demo.Moving + " +short")
	curl(demo.Moving)
	step("An impostor has this one's address but not its key. It is refused, and the log here says why:")
	curl(demo.Impostor)
	step("Any other name goes to the upstream, which in the demo knows one:")
	dig(demo.Ordinary + " +short")
	step("See the reasons, in a terminal or at http://%s/ :", listen.HTTP[0])
	a.say("    %s resolve %s", self, demo.FINDName)
	step("The demo is ready. Paste the commands in another terminal; Ctrl-C ends it.")

	if torMissing != nil && !noTor {
		a.say("With tor installed, it would also have an onion service.")
	} else if !noTor {
		a.say("An onion service follows shortly, on a private Tor network.")
		if name, err := d.StartOnion(starting); err == nil {
			step("This site has only an onion address. The first connection starts a Tor, and takes a while:")
			curl(name)
		} else if ctx.Err() == nil {
			a.warn("the demo goes on without Tor: %v", err)
		}
	}
	<-ctx.Done()
	return nil
}
