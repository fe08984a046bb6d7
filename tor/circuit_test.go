package tor

import (
	"context"
	"net"
	"testing"
	"testing/synctest"
	"time"
)

func TestSilentCircuitIsReplaced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client := New(Options{})
		defer client.Close()
		const build = 5 * time.Second
		built := make(map[string]bool) // by isolation; false once it is silent
		open := func(ctx context.Context, isolation string) (net.Conn, error) {
			if alive, known := built[isolation]; !known {
				time.Sleep(build)
				built[isolation] = true
			} else if !alive {
				<-ctx.Done()
				return nil, ctx.Err()
			}
			conn, _ := net.Pipe()
			return conn, nil
		}
		dial := func(what string, want time.Duration, circuits int) {
			began := time.Now()
			_, err := client.dialOnion(t.Context(), circuitKey{"a.onion:80", "a"}, open)
			if took := time.Since(began); err != nil || took != want || len(built) != circuits {
				t.Fatalf("%s: %v after %v, with %d circuits", what, err, took, len(built))
			}
		}
		dial("the first stream", build, 1)
		dial("the second", 0, 1)
		for isolation := range built {
			built[isolation] = false
		}
		dial("after the move", stallTime+build, 2)
		dial("the next", 0, 2)
	})
}
