package e2e

import (
	"os"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"wayfind/internal/testkit"
)

const namespaceMarker = "WAYFIND_NAMESPACE"

func inSecondRun() bool { return os.Getenv(namespaceMarker) != "" }

// inNamespace runs the test again with a network and mounts of its own. It
// returns true in that second run, which has env, and false in the first.
func inNamespace(t *testing.T, env ...string) bool {
	ip := testkit.Need(t, "ip")
	if inSecondRun() {
		run(t, ip, "link", "set", "lo", "up").must(t)
		return true
	}
	if os.Geteuid() != 0 {
		testkit.Unavailable(t, "namespaces need root")
	}
	cmd := command(t.Context(), t, os.Args[0], "-test.run=^"+t.Name()+"$", "-test.timeout=5m")
	cmd.Env = append(cmd.Env, namespaceMarker+"=1", "WAYFIND_BINARY="+binary, "CI="+os.Getenv("CI"))
	cmd.Env = append(cmd.Env, env...)
	// Unsharing the mounts this way also makes them private.
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: unix.CLONE_NEWNS | unix.CLONE_NEWNET}
	finish(t, cmd).must(t)
	return false
}
