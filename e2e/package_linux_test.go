package e2e

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"wayfind/internal/testkit"
)

// packageMake runs make with the user's own environment, for Go's caches.
func packageMake(t *testing.T, dir string, args ...string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), testkit.Need(t, "make"), append([]string{"-C", dir}, args...)...)
	finish(t, cmd).must(t)
}

// packageRunsDemo shows that a binary needs nothing from the checkout.
func packageRunsDemo(t *testing.T, path string) {
	t.Helper()
	cmd := command(context.Background(), t, path, "demo", "--no-tor", "--dns-listen", testkit.FreeAddr(t), "--socks-listen", testkit.FreeAddr(t), "--http-listen", testkit.FreeAddr(t))
	cmd.Dir = t.TempDir()
	demo := launch(t, cmd)
	demo.await(t, "The demo is ready")
	if status := demo.stop(); status != 0 {
		t.Errorf("the demo ended with %d", status)
	}
}

func TestPackages(t *testing.T) {
	source, err := filepath.Abs("..")
	if _, gitErr := os.Stat("../.git"); err != nil || gitErr != nil {
		t.Skip("this is not a git checkout")
	}
	clone := filepath.Join(t.TempDir(), "wayfind")
	run(t, testkit.Need(t, "git"), "clone", "--quiet", "file://"+source, clone).must(t)

	t.Run("make install", func(t *testing.T) {
		prefix := filepath.Join(t.TempDir(), "a prefix")
		packageMake(t, clone, "install", "PREFIX="+prefix)
		packageRunsDemo(t, prefix+"/bin/wayfind")
		page := run(t, testkit.Need(t, "man"), "--warnings", "--manpath", prefix+"/share/man", "wayfind-install")
		if !strings.Contains(page.stdout, "--dry-run") || page.stderr != "" {
			t.Error(page)
		}
		packageMake(t, clone, "uninstall", "PREFIX="+prefix)
		if left := run(t, "find", prefix, "-type", "f").must(t); left != "" {
			t.Errorf("make uninstall left\n%s", left)
		}
	})

	t.Run("deb", func(t *testing.T) {
		packageMake(t, clone, "dist", "PLATFORMS=linux-"+runtime.GOARCH, "PACKAGERS=deb")
		dist, root := filepath.Join(clone, "dist"), t.TempDir()
		debs, _ := filepath.Glob(dist + "/*.deb")
		if sums := run(t, "sh", "-c", `cd "$0" && sha256sum -c SHA256SUMS`, dist).must(t); len(debs) != 1 || !strings.Contains(sums, ".deb: OK") {
			t.Fatalf("got %q, and the sums\n%s", debs, sums)
		}
		run(t, testkit.Need(t, "dpkg-deb"), "--extract", debs[0], root).must(t)
		for _, path := range []string{
			"usr/lib/systemd/system/wayfind.service", "usr/share/man/man1/wayfind.1.gz", "usr/share/bash-completion/completions/wayfind",
			"usr/share/zsh/vendor-completions/_wayfind", "usr/share/fish/vendor_completions.d/wayfind.fish",
		} {
			if info, err := os.Stat(filepath.Join(root, path)); err != nil || info.Size() == 0 {
				t.Errorf("the package lacks %s", path)
			}
		}
		packageRunsDemo(t, root+"/usr/bin/wayfind")
		t.Run("installed and removed", func(t *testing.T) { packageLifeCycle(t, debs[0]) })
	})
}

func packageLifeCycle(t *testing.T, deb string) {
	m := bootMachine(t, "usr/bin/dpkg")
	identity := m.configure(machineNoTor)
	const resolvConf = "nameserver " + machineDNS + "\n"
	m.write("/etc/resolv.conf", resolvConf)
	run(t, "cp", deb, "/proc/"+m.pid+"/root/tmp/wayfind.deb").must(t)
	untouched := func() {
		t.Helper()
		if got := m.must("cat /etc/resolv.conf; systemctl is-active wayfind || true"); got != resolvConf+"inactive\n" {
			t.Fatalf("resolv.conf and the service are:\n%s", got)
		}
	}
	// Rebuilding the index of manual pages would take longer than all the rest.
	const dpkg = "dpkg --no-triggers --force-unsafe-io "

	m.must(dpkg + "--install /tmp/wayfind.deb")
	untouched()
	m.must(machineInstall)
	m.expect("systemctl cat wayfind", "ExecStart=/usr/bin/wayfind serve")
	m.must(dpkg + "--install /tmp/wayfind.deb")
	m.reaches("upgraded.example", identity)
	m.must(dpkg + "--purge wayfind; test ! -e /etc/wayfind")
	untouched()
}
