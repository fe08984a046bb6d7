//go:build unix

package tor

import (
	"os/exec"
	"syscall"
)

// detach keeps the terminal's signals from tor, so that it ends when we say,
// and lets it save its state then.
func detach(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
}
