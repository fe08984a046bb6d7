package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"wayfind/internal/testkit"
)

func TestFullAndReadOnlyDisk(t *testing.T) {
	t.Parallel()
	if !inNamespace(t) {
		return
	}
	s := newDNSScene(t)
	s.stop()
	mount := func(flags uintptr) {
		if err := unix.Mount("tmpfs", s.stateDir, "tmpfs", flags, "size=1m"); err != nil {
			t.Fatal(err)
		}
	}
	mount(0)
	t.Cleanup(func() { _ = unix.Unmount(s.stateDir, unix.MNT_DETACH) })
	s.start()
	filler := filepath.Join(s.stateDir, "filler")
	if os.WriteFile(filler, make([]byte, 1<<20), 0o600) == nil {
		t.Fatal("the disk is not full")
	}
	// The file has a few free pages, which this outgrows.
	big := s.owner.service("big", "tcp://192.0.2.1:80", "")
	big.Content = strings.Repeat("x", 100<<10)
	s.relay.Publish(s.owner.Sign(*big))
	s.answersAll()
	s.await(t, "serving from memory")
	wantText(t, s.stderr.String(), "no space")
	wantText(t, s.short("big."+s.owner.host), "192.0.2.1")

	os.Remove(filler)
	s.relay.Publish(s.owner.locator("web", "https://192.0.2.1"))
	testkit.Eventually(t, "the cache is written again", func() bool { return s.stderr.Contains("being written again") })
	s.stop()

	mount(unix.MS_REMOUNT | unix.MS_RDONLY)
	s.start()
	s.answersAll()
	wantText(t, s.stderr.String(), "serving from memory", "read-only")
}
