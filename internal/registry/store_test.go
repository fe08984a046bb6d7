package registry

import (
	"bytes"
	"os"
	"strings"
	"testing"

	bolt "go.etcd.io/bbolt"

	"wayfind/internal/hint"
	"wayfind/internal/relay/relaytest"
)

func (o *operator) wantRefusal(text string) {
	o.t.Helper()
	r, err := Open(o.opts)
	if err == nil {
		r.Close()
	}
	if err == nil || !strings.Contains(err.Error()+hint.Of(err), text) || !strings.Contains(err.Error(), o.store.path) {
		o.t.Errorf("got %v, want the file's name and %q", err, text)
	}
}

func TestStore(t *testing.T) {
	t.Parallel()
	r := relaytest.Start(t)
	o := newOperator(t).start(r)
	owner := register(r, "n", o)
	o.wantRefusal("running already")
	o.stop()
	o.opts.Pool = connect(t, r)
	path := o.store.path
	whole, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	write := func(data []byte) {
		// bbolt keeps its lock on a file that made it panic, until the process ends.
		os.Remove(path)
		if err := os.WriteFile(path, data, 0o600); err != nil {
			t.Fatal(err)
		}
	}

	db, err := bolt.Open(path, 0o600, nil)
	if err != nil {
		t.Fatal(err)
	}
	err = db.Update(func(tx *bolt.Tx) error {
		meta := tx.Bucket([]byte(metaBucket))
		if version := string(meta.Get([]byte(versionKey))); version != "1" {
			t.Errorf("the format is %q", version)
		}
		return meta.Put([]byte(versionKey), []byte("2"))
	})
	if db.Close(); err != nil {
		t.Fatal(err)
	}
	o.wantRefusal("a later wayfind wrote it in format 2")

	page := os.Getpagesize()
	for _, damaged := range [][]byte{whole[:3*page], []byte("not a database"), append(whole[:2*page:2*page], make([]byte, len(whole)-2*page)...)} {
		write(damaged)
		o.wantRefusal("move it aside")
		if after, _ := os.ReadFile(path); !bytes.Equal(after, damaged) {
			t.Error("a damaged file was changed")
		}
	}

	// bbolt cannot see a changed byte inside a value, but the signature does.
	write(bytes.ReplaceAll(whole, []byte(owner.Public()), []byte(o.key())))
	o.start(r).awaitLog("entries are damaged")
	o.rival(r, "n")()
	o.awaitState(r, "n", owner)
}
