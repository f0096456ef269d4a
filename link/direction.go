package link

import (
	"cmp"
	"context"
	"io"
	"io/fs"
	"os"
	"sync"
	"time"

	"github.com/pipepost/pipepost/internal/sys"
)

// A direction is the reading or the writing half of a stream. It gives one
// goroutine at a time a turn, and makes its transfers obey a context.
type direction struct {
	transfer    func([]byte) (int, error)
	setDeadline func(time.Time) error // nil if the stream has none

	turn   chan struct{}
	closed chan struct{}
	end    func()

	// On a stream with no deadlines, a transfer that its caller stopped waiting
	// for goes on, and keeps its buffer. The next turn collects the result.
	pending chan result
}

type result struct {
	n   int
	err error
}

func newDirection(transfer func([]byte) (int, error)) *direction {
	d := &direction{transfer: transfer, turn: make(chan struct{}, 1), closed: make(chan struct{})}
	d.end = sync.OnceFunc(func() {
		close(d.closed)
		if d.setDeadline != nil {
			_ = d.setDeadline(longAgo) // CloseWrite alone may not wake a writer
		}
	})
	return d
}

var longAgo = time.Unix(1, 0)

func reading(r io.Reader) *direction {
	if f, ok := r.(*os.File); ok {
		r = sys.NewStream(f)
	}
	d := newDirection(r.Read)
	if s, ok := r.(interface{ SetReadDeadline(time.Time) error }); ok && s.SetReadDeadline(time.Time{}) == nil {
		d.setDeadline = s.SetReadDeadline
	}
	return d
}

func writing(w io.Writer) *direction {
	if f, ok := w.(*os.File); ok {
		w = sys.NewStream(f)
	}
	d := newDirection(w.Write)
	if s, ok := w.(interface{ SetWriteDeadline(time.Time) error }); ok && s.SetWriteDeadline(time.Time{}) == nil {
		d.setDeadline = s.SetWriteDeadline
	}
	return d
}

// why returns the reason to stop, if there is one.
func (d *direction) why(ctx context.Context) error {
	select {
	case <-d.closed:
		return fs.ErrClosed
	default:
		return ctx.Err()
	}
}

func (d *direction) takeTurn(ctx context.Context) error {
	select {
	case d.turn <- struct{}{}:
		if d.why(ctx) == nil {
			return nil
		}
		d.endTurn()
	case <-d.closed:
	case <-ctx.Done():
	}
	return d.why(ctx)
}

func (d *direction) endTurn() { <-d.turn }

// do makes one transfer. None may be pending.
func (d *direction) do(ctx context.Context, p []byte) (n int, err error) {
	if d.setDeadline == nil {
		pending := make(chan result, 1)
		d.pending = pending
		go func() {
			n, err := d.transfer(p)
			pending <- result{n, err}
		}()
		return d.collect(ctx)
	}
	if ctx.Done() != nil {
		expired := make(chan struct{})
		stop := context.AfterFunc(ctx, func() {
			_ = d.setDeadline(longAgo)
			close(expired)
		})
		defer func() {
			if !stop() {
				<-expired
				_ = d.setDeadline(time.Time{})
			}
		}()
	}
	if n, err = d.transfer(p); err != nil {
		err = cmp.Or(d.why(ctx), err)
	}
	return n, err
}

// collect waits for the pending transfer.
func (d *direction) collect(ctx context.Context) (int, error) {
	select {
	case r := <-d.pending:
		if d.pending = nil; r.err != nil {
			r.err = cmp.Or(d.why(context.Background()), r.err)
		}
		return r.n, r.err
	case <-d.closed:
	case <-ctx.Done():
	}
	return 0, d.why(ctx)
}
