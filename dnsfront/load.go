package dnsfront

import (
	"context"
	"errors"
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
