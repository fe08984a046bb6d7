package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"wayfind/internal/testkit"
)

// A reader follows the README in one shell environment.
type reader struct {
	t          *testing.T
	home, npub string
}

func (r *reader) command(line string) *exec.Cmd {
	cmd := command(background, r.t, "sh", "-c", "exec "+strings.ReplaceAll(line, "npub1…", r.npub))
	cmd.Dir = ".."
	cmd.Env = append(os.Environ(), "HOME="+r.home, "PREFIX="+r.home, "PATH="+r.home+"/bin:"+os.Getenv("PATH"))
	return cmd
}

func (r *reader) run(line string, want ...string) {
	r.t.Helper()
	wantText(r.t, finish(r.t, r.command(line)).must(r.t), want...)
}

func (r *reader) start(line, ready string) *process {
	r.t.Helper()
	p := launch(r.t, r.command(line))
	p.await(r.t, ready)
	return p
}

// joinDemo configures the reader's own commands for the demo's network.
func (r *reader) joinDemo(output string) {
	r.npub = regexp.MustCompile(`npub1\w+`).FindString(output)
	settings := readFile(r.t, regexp.MustCompile(`--config (\S+)`).FindStringSubmatch(output)[1])
	lines := regexp.MustCompile(`(?m)^(relays|\[dns\]|upstreams|\[find\]|registries|tlds).*\n`).FindAllString(settings, -1)
	writeFile(r.t, r.home+"/.config/wayfind/config.toml", strings.Join(lines, "")+"[policy]\ntor = 'off'")
}

// TestREADME runs every command in the README, on a network that leads nowhere.
// It adds only what keeps a command off this machine's own settings.
func TestREADME(t *testing.T) {
	t.Parallel()
	if !inSecondRun() {
		packageMake(t, "..", "build")
	}
	caches, err := exec.Command("go", "env", "GOCACHE", "GOMODCACHE", "GOFLAGS").Output()
	if err != nil {
		t.Fatal(err)
	}
	if c := strings.Split(string(caches), "\n"); !inNamespace(t, "GOCACHE="+c[0], "GOMODCACHE="+c[1], "GOFLAGS="+c[2], "GOPROXY=off") {
		return
	}
	run(t, "sh", "-ec", `"$0" link add eth0 up type veth peer name eth1; "$0" link set eth1 up; "$0" address add 192.0.2.10/24 dev eth0`, testkit.Need(t, "ip")).must(t)
	r := &reader{t: t, home: shortTempDir(t)}
	root := " --root " + filepath.Dir(filepath.Dir(writeFile(t, r.home+"/root/etc/resolv.conf", "nameserver 192.0.2.53\n")))
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(readFile(t, "../README.md"), -1) {
		for line := range strings.Lines(block[1]) {
			line, _, _ = strings.Cut(strings.TrimPrefix(line, "sudo "), "#")
			switch line = strings.TrimSpace(line); line {
			case "make demo":
				r.joinDemo(r.start(line+" ARGS=--no-tor", "The demo is ready").stdout.String())
			case "make run":
				r.start(line+" ARGS='--dns-listen 1054 --socks-listen 1081 --http-listen 8054'", "wayfind is ready")
			case "make test", "make bench":
				r.run(line+" --dry-run", "go ")
			case "wayfind install", "wayfind uninstall":
				r.run(line+root, "resolv.conf")
			case "wayfind doctor":
				wantText(t, finish(t, r.command(line)).stdout, "Relay", "wayfind install")
			case "wayfind expose 3000":
				r.start(line, "published to 2 of 2 relays")
			default:
				r.run(line, map[string]string{"dig": "ANSWER: 1", "curl": "Hello"}[strings.Fields(line)[0]])
			}
		}
	}
}
