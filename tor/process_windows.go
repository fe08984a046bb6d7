package tor

import (
	"os/exec"
	"syscall"
)

// detach keeps the console's Ctrl-C from tor, so that it ends when we say.
// Windows has no SIGTERM; the end of the owning control connection does that job.
func detach(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{CreationFlags: syscall.CREATE_NEW_PROCESS_GROUP}
	cmd.Cancel = func() error { return nil }
}
