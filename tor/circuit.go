package tor

import (
	"context"
	"errors"
	"net"
	"strconv"
	"syscall"
	"time"
)

const (
	// stallTime is how long a circuit that has worked may take over a new stream
	// before another is built beside it. A stream costs one round trip.
	stallTime = 1500 * time.Millisecond
	// maxSpares is how many are built for one stream, at doubling ages: a service
	// that has moved needs a while to be reachable again.
	maxSpares = 4
	// maxOnions bounds the onion services that are remembered as reached.
	maxOnions = 1024
)

// A circuitKey is what Tor keeps one rendezvous circuit for.
type circuitKey struct{ addr, isolation string }

// dialOnion gets round a circuit whose far end has gone silent, as when the
// service has moved to another address. Tor would keep putting streams on it,
// each to time out after two minutes. A circuit is chosen by its isolation, so
// a new generation of that makes Tor build a new one.
func (t *Tor) dialOnion(ctx context.Context, key circuitKey, open func(context.Context, string) (net.Conn, error)) (net.Conn, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type result struct {
		conn       net.Conn
		generation int
		err        error
	}
	results, running := make(chan result), 0
	try := func(generation int) {
		running++
		go func() {
			conn, err := open(ctx, strconv.Itoa(generation)+" "+key.isolation)
			results <- result{conn, generation, err}
		}()
	}
	generation, reached := t.generations.Get(key)
	try(generation)
	var stalled <-chan time.Time
	if reached {
		stalled = time.After(stallTime)
	}
	var outcome result
	for spares, decided := 0, false; running > 0; {
		select {
		case <-stalled:
			// Streams that stall together share the next circuit.
			if latest, _ := t.generations.Get(key); latest == generation {
				t.generations.Add(key, generation+1)
			}
			generation++
			try(generation)
			if spares++; spares < maxSpares {
				stalled = time.After(stallTime << (spares - 1))
			}
		case r := <-results:
			switch running--; {
			case !decided:
				// A refusal is the service's own answer, so its circuit works too.
				if outcome = r; r.err == nil || errors.Is(r.err, syscall.ECONNREFUSED) {
					t.generations.Add(key, r.generation)
					decided, stalled = true, nil
					cancel()
				}
			case r.conn != nil:
				r.conn.Close()
			}
		}
	}
	return outcome.conn, outcome.err
}
