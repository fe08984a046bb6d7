package tor

import (
	"context"
	"errors"
	"net"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

// circuitBuild is how long a pretendOnion's circuit takes to build.
const circuitBuild = 2 * time.Second

// A pretendOnion is a service as Tor's circuits see it.
type pretendOnion struct {
	mu sync.Mutex
	// built has a circuit for each isolation, which is false if it is silent.
	built map[string]bool
	// back is when new circuits work again.
	back time.Time
	err  error
}

// move silences every circuit, and those that are begun within outage.
func (o *pretendOnion) move(outage time.Duration, err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for isolation := range o.built {
		o.built[isolation] = false
	}
	o.back, o.err = time.Now().Add(outage), err
}

func (o *pretendOnion) open(ctx context.Context, isolation string) (net.Conn, error) {
	o.mu.Lock()
	alive, known := o.built[isolation]
	var ready <-chan time.Time
	if !known {
		alive = !time.Now().Before(o.back)
		o.built[isolation] = alive
	}
	err := o.err
	o.mu.Unlock()
	if alive && known {
		ready = time.After(0)
	} else if alive {
		ready = time.After(circuitBuild)
	}
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-ready:
	}
	if err != nil {
		return nil, err
	}
	conn, _ := net.Pipe()
	return conn, nil
}

func TestSilentCircuitIsReplaced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, onion := New(Options{}), &pretendOnion{built: map[string]bool{}}
		defer client.Close()
		dial := func(what string, want time.Duration, circuits int, wantErr error) {
			ctx, cancel := context.WithTimeout(t.Context(), dialTimeout)
			defer cancel()
			began, before := time.Now(), len(onion.built)
			_, err := client.dialOnion(ctx, circuitKey{"a.onion:80", "a"}, onion.open)
			if took, added := time.Since(began), len(onion.built)-before; !errors.Is(err, wantErr) || took != want || added != circuits {
				t.Fatalf("%s: %v after %v, with %d new circuits", what, err, took, added)
			}
		}
		dial("the first stream", circuitBuild, 1, nil)
		dial("the second", 0, 0, nil)
		onion.move(5*time.Second, nil)
		dial("while the service comes back", 4*stallTime+circuitBuild, 3, nil)
		dial("the next", 0, 0, nil)
		onion.move(0, syscall.ECONNREFUSED)
		dial("a closed port after a move", stallTime+circuitBuild, 2, syscall.ECONNREFUSED)
		onion.move(time.Hour, nil)
		dial("a service that is gone", dialTimeout, maxSpares-1, context.DeadlineExceeded)
	})
}
