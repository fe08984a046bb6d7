package dnsfront

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
)

const (
	// maxWaiting lookups in each lane may wait for the network.
	maxWaiting = 1024
	// maxHurried more may look in the cache.
	maxHurried = 128
	// maxWorkers is more than both lanes hold, so whatever they wait for, some
	// workers finish at once.
	maxWorkers = 2*(maxWaiting+maxHurried) + 64
	// maxIdleWorkers are kept, with the stacks that they have grown.
	maxIdleWorkers = 128
)

var errOverloaded = errors.New("too many lookups are in progress")

// A lane bounds the lookups of one kind of name, so that a flood of those
// leaves the other kind alone.
type lane struct {
	waiting, hurried chan struct{}
}

func newLane() *lane {
	return &lane{waiting: make(chan struct{}, maxWaiting), hurried: make(chan struct{}, maxHurried)}
}

// enter returns the channel to receive from on leaving, or nil if the lane is
// full. Past maxWaiting the context has ended, which still gets what is cached.
func (l *lane) enter(ctx context.Context) (context.Context, <-chan struct{}) {
	select {
	case l.waiting <- struct{}{}:
		return ctx, l.waiting
	default:
	}
	select {
	case l.hurried <- struct{}{}:
		ctx, cancel := context.WithCancelCause(ctx)
		cancel(errOverloaded)
		return ctx, l.hurried
	default:
		return ctx, nil
	}
}

// workers take UDP queries down the ordinary path.
type workers struct {
	life  context.Context
	wg    *sync.WaitGroup
	jobs  chan func()   // to an idle worker
	slots chan struct{} // one for each worker
	idle  atomic.Int32
}

func newWorkers(life context.Context, wg *sync.WaitGroup) *workers {
	return &workers{life: life, wg: wg, jobs: make(chan func()), slots: make(chan struct{}, maxWorkers)}
}

// do blocks while every worker is busy, which leaves a burst in the socket's buffer.
func (w *workers) do(job func()) {
	select {
	case w.jobs <- job:
		return
	default:
	}
	select {
	case w.jobs <- job:
	case w.slots <- struct{}{}:
		w.wg.Go(func() {
			for ; job != nil; job = w.next() {
				job()
			}
			<-w.slots
		})
	}
}

// next returns nil if the worker should end.
func (w *workers) next() func() {
	defer w.idle.Add(-1)
	if w.idle.Add(1) > maxIdleWorkers {
		return nil
	}
	select {
	case job := <-w.jobs:
		return job
	case <-w.life.Done():
		return nil
	}
}
