// Package boltfile opens a bbolt file that may be damaged. bbolt has no
// checksums on its pages, and meets a bad one with a fault or a panic, so every
// transaction on such a file must run within Guard.
package boltfile

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

// lockTimeout lets a process that is being restarted let go of the file.
const lockTimeout = time.Second

// The failures for which a caller has a remedy to offer.
var (
	ErrDamaged = errors.New("the file is damaged")
	ErrInUse   = errors.New("another process has the file open")
)

// Guard runs f, and turns a fault or panic into ErrDamaged.
func Guard(f func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("%w: %v", ErrDamaged, p)
		}
	}()
	return f()
}

// Open opens the file at path, or makes it, and runs prepare in a writing
// transaction. If either fails, a file that was there is left as it was.
func Open(path string, prepare func(*bolt.Tx) error) (db *bolt.DB, err error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	err = Guard(func() (err error) {
		if err := checkWhole(path); err != nil {
			return err
		}
		if db, err = open(path, bolt.Options{FreelistType: bolt.FreelistMapType}); err != nil {
			return err
		}
		return db.Update(prepare)
	})
	if err != nil && db != nil {
		db.Close()
		db = nil
	}
	return db, err
}

func open(path string, options bolt.Options) (*bolt.DB, error) {
	options.Timeout = lockTimeout
	db, err := bolt.Open(path, 0o600, &options)
	_, fromSystem := errors.AsType[syscall.Errno](err)
	switch {
	case err == nil, fromSystem:
		return db, err
	case errors.Is(err, bolterrors.ErrTimeout):
		return nil, ErrInUse
	}
	return nil, fmt.Errorf("%w: %w", ErrDamaged, err)
}

// checkWhole refuses a file that is cut short, at which bbolt would fault.
func checkWhole(path string) error {
	info, err := os.Stat(path)
	if err != nil || info.Size() == 0 || info.IsDir() {
		return nil // Opening it for writing makes it, or says why not.
	}
	db, err := open(path, bolt.Options{ReadOnly: true})
	if err != nil {
		return err
	}
	defer db.Close()
	return db.View(func(tx *bolt.Tx) error {
		// Whoever held the lock until now may have made it grow.
		if info, err = os.Stat(path); err == nil && info.Size() < tx.Size() {
			return fmt.Errorf("%w: it has %d of its %d bytes", ErrDamaged, info.Size(), tx.Size())
		}
		return nil
	})
}
