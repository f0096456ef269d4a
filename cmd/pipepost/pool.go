package main

import (
	"context"
	"errors"
	"io"
	"sync"
)

// A pool handles the messages of a mailbox, some at a time, for work and serve.
type pool struct {
	*box
	jobs    int
	timeout timeout
	handle  func(context.Context, *delivery) error
	remark  func(format string, args ...any)

	mu      sync.Mutex
	running int
	onIdle  context.CancelFunc
	failed  error
}

// run ends once its handlers have. After an error it starts no more, and lets
// those that run finish; only the end of ctx interrupts them.
func (p *pool) run(ctx context.Context) (result error) {
	accepting, stop := context.WithCancel(ctx)
	defer stop()
	var handlers sync.WaitGroup
	for places := make(chan struct{}, p.jobs); ; {
		places <- struct{}{}
		d, err := p.next(accepting)
		if text, ok := unreadable(err); ok {
			p.remark("%s", text)
			result = exitFailure
			<-places
			continue
		}
		if err != nil {
			handlers.Wait()
			if p.failed != nil {
				return p.failed
			} else if errors.Is(err, io.EOF) {
				return result
			}
			return err
		}
		p.count(+1, nil)
		handlers.Go(func() {
			err := p.handle(ctx, d)
			if err != nil {
				stop()
			}
			p.count(-1, err)
			<-places
		})
	}
}

func (p *pool) count(change int, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.failed == nil {
		p.failed = err
	}
	if p.running += change; p.running == 0 && p.onIdle != nil {
		p.onIdle()
	}
}

// next lets the timeout run only while no handler does.
func (p *pool) next(ctx context.Context) (*delivery, error) {
	whileBusy, cancel := context.WithCancel(ctx)
	defer cancel()
	p.mu.Lock()
	busy := p.running > 0
	p.onIdle = cancel
	p.mu.Unlock()
	if busy {
		if d, err := p.Accept(whileBusy); !errors.Is(err, context.Canceled) {
			return d, err
		}
	}
	return p.accept(ctx, p.timeout)
}
