package mailbox

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"runtime/debug"
	"sync"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/errs"
)

// Serve answers calls with handle, and runs up to workers of them at once. A
// handler's error or panic reaches the caller as a [*RemoteError], and so does a
// request that does not fit Req. A panic is also logged, with its stack. A handler's
// context ends with ctx, and when its caller gives up or dies.
//
// A plain message is handled too, and its result or error is dropped. It returns to the
// mailbox only if its handler fails after ctx has ended.
//
// Serve returns after its handlers. It gives nil when the mailbox is sealed
// and drained, and otherwise the error that [Mailbox.Accept] gave: ctx's,
// fs.ErrClosed, [ErrGone], or [ErrNotOwner] after ownership has moved.
func Serve[Req, Resp any](ctx context.Context, m *Mailbox[Req], workers int, handle func(context.Context, Req) (Resp, error)) error {
	if workers < 1 || handle == nil {
		return m.op("serve", errs.Invalid("it needs a handler and at least one worker"))
	}
	if err := codec.CheckType[Resp](); err != nil {
		return m.op("serve", err)
	}
	s := server[Req, Resp]{m: m, handle: handle, handlers: ctx, unhired: workers, flat: codec.FlatOf[Resp]().Applies()}
	s.accepting, s.stop = context.WithCancel(ctx)
	defer s.stop()
	s.hireIfNoneIdle()
	s.all.Wait()
	if errors.Is(s.err, io.EOF) {
		return nil
	}
	return s.err
}

// A server starts workers only as they are needed. Idle ones would take turns,
// and each turn costs a wake.
type server[Req, Resp any] struct {
	m         *Mailbox[Req]
	handle    func(context.Context, Req) (Resp, error)
	handlers  context.Context
	accepting context.Context
	stop      context.CancelFunc
	all       sync.WaitGroup
	flat      bool // Resp is a flat struct

	mu      sync.Mutex
	idle    int
	unhired int
	err     error
}

func (s *server[Req, Resp]) hireIfNoneIdle() {
	if s.idle == 0 && s.unhired > 0 {
		s.idle, s.unhired = 1, s.unhired-1
		s.all.Go(s.work)
	}
}

func (s *server[Req, Resp]) locked(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
}

func (s *server[Req, Resp]) work() {
	for {
		d, err := s.m.Accept(s.accepting)
		if usedUp(err) {
			continue
		}
		if err != nil {
			s.locked(func() { s.err = cmp.Or(s.err, err) })
			s.stop()
			return
		}
		s.locked(func() {
			s.idle--
			s.hireIfNoneIdle()
		})
		s.answer(d)
		s.locked(func() { s.idle++ })
	}
}

// answer drops the errors of settling. The caller has been told of them, or else
// the next Accept will meet them.
func (s *server[Req, Resp]) answer(d *Delivery[Req]) {
	returned := false
	defer func() {
		if returned {
			return
		}
		p := recover()
		if p != nil {
			log.Printf("%v\n%s", s.m.op("serve", fmt.Errorf("handler panicked: %q", fmt.Sprint(p))), debug.Stack())
		}
		_ = d.Fail(fmt.Errorf("handler panicked: %v", p))
		if p == nil { // runtime.Goexit is ending this worker
			s.locked(func() {
				s.unhired++
				s.hireIfNoneIdle()
			})
		}
	}()
	d.parent = s.handlers
	resp, err := s.handle(d.Context(), d.Value)
	if returned = true; err == nil && s.flat {
		_ = reply(d, resp) // which saves putting it in an interface
	} else if err == nil {
		_ = d.Reply(resp)
	} else if s.handlers.Err() != nil && !d.debt.IsCall() {
		_ = d.Requeue() // it was interrupted, not refused
	} else {
		_ = d.Fail(err)
	}
}
