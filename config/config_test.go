package config

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode/utf16"
)

const (
	npub = "npub10elfcs4fr0l0r8af98jlmgdh9c8tcxjvz9qkw038js35mp4dma8qzvjptg"
	key  = "7e7e9c42a91bfef19fa929e5fda1b72e0ebc1a4c1141673e2794234d86addf4e"
	nsec = "nsec1vl029mgpspedva04g90vltkh6fvh240zqtv9k0t9af8935ke9laqsnlfe5"
)

const clean = `state_dir = "/home/user/state"
relays = ["wss://relay.example", "wss://other.example/Path"]

[dns]
listen = ["127.0.0.1:1053", "[::1]:1053"]
upstreams = ["192.0.2.53:53", "tls://dns.example:853", "https://dns.example:443/dns-query"]
max_ttl = "30s"
routes = { "corp.example" = ["10.0.0.1:53"] }

[socks]
listen = ["127.0.0.1:9000"]

[find]
registries = ["` + npub + `"]
tlds = ["n"]

[policy]
allow_private = true
max_stale = "48h"

[[rule]]
match = "` + npub + `.nostr"
tor = "only"

[aliases]
home = "` + npub + `"
`

func load(t testing.TB, text string) (*Config, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "config.toml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	c, err := Load(Flags{File: path})
	if c != nil {
		c.File = ""
	}
	return c, err
}

func mustLoad(t *testing.T, text string) *Config {
	t.Helper()
	c, err := load(t, text)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func asUTF16(text string) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune("\ufeff" + text)) {
		b = append(b, byte(unit), byte(unit>>8))
	}
	return string(b)
}

func TestUntidyFilesReadLikeACleanOne(t *testing.T) {
	t.Setenv("HOME", "/home/user")
	want := mustLoad(t, clean)
	if want.DNS.MaxTTL != 30*time.Second || want.Aliases["home"].Key != key || want.FIND.Witnesses[0] != key || len(want.DNS.Upstreams) != 3 {
		t.Fatalf("the clean file reads as %+v", want)
	}
	for name, text := range map[string]string{
		"Notepad": "\ufeff" + strings.ReplaceAll(clean, "\n", "\r\n"),
		"UTF-16":  asUTF16(clean),
		"hex":     strings.ReplaceAll(strings.ReplaceAll(clean, npub+".nostr", npub), npub, strings.ToUpper(key)),
		"by hand": `
			state_dir = "~/state"
			relays = ["WSS://Relay.Example:443/", "other.example/Path/", "relay.example"]
			aliases.Home = " nostr:` + strings.ToUpper(npub) + ` "
			[rule]
			match = "` + npub + `"
			tor = "Only"
			[dns]
			listen = ["localhost", "::1"]
			upstreams = ["192.0.2.53", "TLS://dns.example", "https://dns.example"]
			max_ttl = "30 s"
			routes.Corp.Example = "10.0.0.1"
			[socks]
			listen = 9000
			[find]
			registries = "` + npub + `"
			tlds = ".N"
			[policy]
			allow_private = "yes"
			max_stale = "2d"`,
	} {
		if got, err := load(t, text); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: %v\n got %+v\nwant %+v", name, err, got, want)
		}
	}
}

var faults = map[string]string{
	"\n\nrelay = 'wss://a'":                                `line 3: relay: unknown key; did you mean "relays"?`,
	"[dns]\nupstream = '192.0.2.1'":                        `line 2: dns.upstream: unknown key; did you mean "upstreams"?`,
	"[policy]\nstate_dir = 'x'":                            "belongs above the first section",
	"allow_private = true":                                 "belongs in [policy]",
	"[dsn]":                                                `line 1: dsn: unknown key; did you mean "dns"?`,
	"relays = [\n'wss://a',\n'ftp://b']":                   "line 3: relays: \"ftp://b\" is not a relay URL",
	"relays = 'wss://a, wss://b'":                          "is not a relay URL",
	"relays = 'wss://" + npub + "'":                        "found through other relays",
	"relays = wss://a":                                     "text needs quotes",
	"relays = “wss://a”":                                   "straight quotes",
	`state_dir = "C:\Users\me"`:                            "Windows path",
	"[dns]\nmax_ttl = '1s'\nmax_ttl = '2s'":                "line 3",
	"[dns]\nmax_ttl = 60":                                  `line 2: dns.max_ttl: "60" is not a duration with a unit`,
	"[dns]\nlisten = '0.0.0.0:53'":                         "line 2: dns.listen: 0.0.0.0:53 is not on loopback",
	"[http]\nlisten = ':8053'":                             "allow_from",
	"[dns]\nlisten = '127.0.0.1:70000'":                    "not an IP address and port",
	"[dns]\nupstreams = 'dns.example'":                     "not a DNS server",
	"[socks]\nusername = 'me'":                             "go together",
	"[find]\nregistries = '" + nsec + "'":                  "secret key (nsec) where a public key",
	"[find]\nregistries = '" + npub[:62] + "q'":            "mistyped",
	"[find]\ntlds = 'onion'":                               "cannot serve .onion",
	"key_file = '" + nsec + "'":                            "secret key where a path belongs",
	"relays = '" + nsec + "'":                              "secret key",
	nsec + " = 1":                                          "unknown key",
	"aliases." + nsec + " = 'x'":                           "cannot look like a key",
	"[aliases]\na = '" + key + "'\nA = '" + key + "'":      "line 3: aliases.A: a is an alias already",
	"[policy]\ntor = 'always'":                             `"off", "allow", "prefer" or "only"`,
	"[policy]\ntor = 'only'\n[dns]\nupstreams = '::1'":     "line 4: dns.upstreams: [::1]:53 is private",
	"[[rule]]\nmatch = 'a.n'\n[[rule]]\ntor = 'off'":       "line 3: rule: it needs match",
	"[[rule]]\nmatch = '*.n'\naccept_keys = '" + key + "'": "for one name",
	"[policy]\naccept_keys = '" + key + "'":                "belongs in [rule]",
	"[[service]]\nid = 'web'":                              "either target",
	"\"\\u001b[2J\" = 1":                                   `\x1b[2J`,
}

func TestFaultsNameTheirLineAndCause(t *testing.T) {
	for text, want := range faults {
		_, err := load(t, text)
		if err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "config.toml, line ") {
			t.Errorf("%q\n got %v\nwant %s", text, err, want)
		} else if strings.Contains(err.Error(), nsec[:20]) {
			t.Errorf("the error quotes a secret key: %v", err)
		}
	}
}

func TestFirstRuleOverridesKeyByKey(t *testing.T) {
	c := mustLoad(t, `rule = [{match = "a.n", tor = "off"}, {match = "*.n", tor = "prefer", allow_private = false}]
		policy = {allow_private = true}`)
	for name, want := range map[string]Policy{
		"a.n":   {Rule: "a.n", Tor: TorOff, AllowPrivate: true},
		"b.a.n": {Rule: "*.n", Tor: TorPrefer},
		"n":     {Tor: TorAllow, AllowPrivate: true},
		"a.cn":  {Tor: TorAllow, AllowPrivate: true},
	} {
		if want.MaxStale = 24 * time.Hour; !reflect.DeepEqual(c.PolicyFor(name), want) {
			t.Errorf("%s has %+v", name, c.PolicyFor(name))
		}
	}
}

func TestFlagsOverrideTheFile(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "config.toml")
	if err := os.WriteFile(path, []byte("relays = 'wss://a'\nstate_dir = 'here'\nkey_file = 'key'"), 0o600); err != nil {
		t.Fatal(err)
	}
	c, err := Load(Flags{File: path, Relays: []string{"b/"}, KeyFile: "/other", DNSListen: []string{"53"}})
	if err != nil || c.Relays[0] != "wss://b" || c.StateDir != filepath.Join(dir, "here") || c.KeyPath() != "/other" || c.DNS.Listen[0].String() != "127.0.0.1:53" {
		t.Errorf("%+v, %v", c, err)
	}
	if _, err := Load(Flags{File: path, SOCKSListen: []string{"0.0.0.0"}}); err == nil {
		t.Error("a flag opens the proxy to everyone")
	}
	if _, err := Load(Flags{File: filepath.Join(dir, "missing")}); err == nil {
		t.Error("a file that was asked for may be missing")
	}
}

func TestManualNamesEveryKey(t *testing.T) {
	page, err := os.ReadFile("../docs/configuration.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, key := range knownKeys() {
		if !strings.Contains(string(page), "`"+key+"`") {
			t.Errorf("docs/configuration.md does not name %s", key)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(clean)
	for text := range faults {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		c := defaults()
		if err := c.decode([]byte(text)); err != nil {
			if strings.ContainsAny(err.Error(), "\x1b\n") {
				t.Errorf("the error is not plain text: %q", err)
			}
			return
		}
		for _, l := range []Listener{c.DNS.Listener, c.SOCKS.Listener, c.HTTP.Listener} {
			if l.check() != nil {
				t.Errorf("%v is open to everyone", l)
			}
		}
	})
}
