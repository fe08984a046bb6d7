package cache

import (
	"syscall"

	bolt "go.etcd.io/bbolt"
)

// releasePages unmaps the pages that have been read. They stay in the kernel's
// page cache. The transaction keeps the mapping in place meanwhile.
func releasePages(tx *bolt.Tx) {
	// It is only advice, so a failure changes nothing.
	_, _, _ = syscall.Syscall(syscall.SYS_MADVISE, tx.DB().Info().Data, uintptr(tx.Size()), syscall.MADV_DONTNEED)
}
