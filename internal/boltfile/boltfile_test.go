package boltfile

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"

	bolt "go.etcd.io/bbolt"
)

func fill(tx *bolt.Tx) error {
	bucket, err := tx.CreateBucketIfNotExists([]byte("b"))
	if err != nil {
		return err
	}
	return bucket.Put([]byte("k"), make([]byte, 1<<16))
}

func TestFileCutShortIsDamagedAndLeftAlone(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "file.db")
	db, err := Open(path, fill)
	if err != nil {
		t.Fatal(err)
	}
	db.Close()
	whole, _ := os.ReadFile(path)
	for _, size := range []int{10, os.Getpagesize(), 3 * os.Getpagesize()} {
		if err := os.WriteFile(path, whole[:size], 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := Open(path, fill); !errors.Is(err, ErrDamaged) {
			t.Errorf("%d bytes: got %v", size, err)
		}
		if after, _ := os.ReadFile(path); !bytes.Equal(after, whole[:size]) {
			t.Errorf("%d bytes: the file was changed", size)
		}
	}
}

func TestFailureOfTheSystemIsNotDamage(t *testing.T) {
	if _, err := Open(t.TempDir(), fill); err == nil || errors.Is(err, ErrDamaged) {
		t.Errorf("got %v", err)
	}
}
