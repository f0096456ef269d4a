package main

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"
)

// A pool handles the messages of a mailbox, some at a time, for work and serve.
type pool struct {
	*box
	jobs    int
	timeout timeout
	noWait  bool
	handle  func(context.Context, *delivery) error
	alone   func(*delivery) bool // if set, picks the messages that no other handler may run beside
	remark  func(format string, args ...any)

	accepting context.Context
	stop      context.CancelFunc
	waiting   sync.WaitGroup // the tasks that handlers have put off
	putOff    chan struct{}  // has an element for each of them

	mu      sync.Mutex
	pending int // how many tasks there are, running or put off
	onIdle  context.CancelFunc
	failed  error
}

// mostPutOff keeps a pool well below a mailbox's limit on open loans.
const mostPutOff = 10_000

// run ends once its handlers have. After an error it starts no more, and lets
// those that run finish; only the end of ctx interrupts them.
func (p *pool) run(ctx context.Context) (result error) {
	p.accepting, p.stop = context.WithCancel(ctx)
	defer p.stop()
	p.putOff = make(chan struct{}, mostPutOff)
	var handlers sync.WaitGroup
	for places := make(chan struct{}, p.jobs); ; {
		places <- struct{}{}
		d, err := p.next()
		if text, ok := unreadable(err); ok {
			p.remark("%s", text)
			result = exitFailure
			<-places
			continue
		}
		if err == nil && p.accepting.Err() != nil { // it came just as the pool stopped
			err = giveBack(d, context.Cause(p.accepting))
		}
		if err != nil {
			p.stop()
			handlers.Wait()
			p.waiting.Wait()
			if p.failed != nil {
				return p.failed
			} else if errors.Is(err, io.EOF) {
				return result
			}
			return err
		}
		alone := p.alone != nil && p.alone(d)
		if alone && len(places) > 1 {
			// It must not be held meanwhile, since the others may kill this process.
			p.count(0, d.Return())
			<-places
		} else {
			p.spawn(&handlers, places, func() error { return p.handle(ctx, d) })
		}
		if alone {
			handlers.Wait()
		}
	}
}

// spawn runs a task that has a place among places, and then frees that place.
func (p *pool) spawn(group *sync.WaitGroup, places chan struct{}, task func() error) {
	p.count(+1, nil)
	group.Go(func() {
		p.count(-1, task())
		<-places
	})
}

// later lets a handler put a task off without keeping other handlers from running.
// If the pool stops first, the task runs then.
func (p *pool) later(delay time.Duration, task func() error) {
	p.putOff <- struct{}{}
	p.spawn(&p.waiting, p.putOff, func() error {
		select {
		case <-time.After(delay):
		case <-p.accepting.Done():
		}
		return task()
	})
}

func (p *pool) count(change int, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.failed == nil && err != nil {
		p.failed = err
		p.stop()
	}
	if p.pending += change; p.pending == 0 && p.onIdle != nil {
		p.onIdle()
	}
}

// next lets the timeout run, or noWait end the pool, only while it has no task.
func (p *pool) next() (*delivery, error) {
	whileBusy, cancel := context.WithCancel(p.accepting)
	defer cancel()
	p.mu.Lock()
	busy := p.pending > 0
	p.onIdle = cancel
	p.mu.Unlock()
	if busy && whileBusy.Err() == nil {
		if d, err := p.Accept(whileBusy); !errors.Is(err, context.Canceled) {
			return d, err
		}
	}
	return p.accept(p.accepting, p.timeout, p.noWait)
}
