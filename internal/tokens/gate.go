package tokens

import (
	"context"
	"errors"
	"io/fs"
	"sync"

	"github.com/pipepost/pipepost/internal/errs"
)

// A Gate lets the calls on a handle finish before the handle closes, so that a
// token read at the last moment is recorded, and then given back. Calls on one
// Gate must not nest. A nil Gate is that of a handle that was never opened.
type Gate struct {
	life   context.Context
	end    context.CancelFunc
	calls  sync.RWMutex // held for reading by each call
	closed bool         // guarded by calls
}

// NewGate returns an open gate.
func NewGate() *Gate {
	life, end := context.WithCancel(context.Background())
	return &Gate{life: life, end: end}
}

// Do runs a call that does not wait, unless the gate is closed.
func (g *Gate) Do(call func() error) error {
	if g == nil {
		return errs.Invalid("handle was never opened")
	}
	g.calls.RLock()
	defer g.calls.RUnlock()
	if g.life.Err() != nil {
		return fs.ErrClosed
	}
	return call()
}

// Wait is Do for a call that waits. Close cancels the call's context.
func (g *Gate) Wait(ctx context.Context, call func(context.Context) error) error {
	return g.Do(func() error { return g.Watch(ctx, call) })
}

// Watch is Wait for a call that Close need not wait for.
func (g *Gate) Watch(ctx context.Context, call func(context.Context) error) error {
	inner, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(g.life, cancel)()
	err := call(inner)
	if errors.Is(err, context.Canceled) && ctx.Err() == nil {
		return fs.ErrClosed
	}
	return err
}

// Close ends the calls in progress and, the first time, runs release.
func (g *Gate) Close(release func() error) error {
	if g == nil {
		return nil
	}
	g.end()
	g.calls.Lock()
	defer g.calls.Unlock()
	if g.closed {
		return nil
	}
	g.closed = true
	return release()
}
