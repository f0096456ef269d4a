package mailbox

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/queue"
)

// Call sends req and waits for the reply. Any number of goroutines may call
// through one handle. A call runs at most once.
//
// Until the request is taken, Call fails as [Mailbox.Send] does, and a request
// that was cancelled is never handed out, though it keeps its place until a
// receiver passes over it. After that, a call that fails may have run: the error
// is ctx's, fs.ErrClosed, [ErrPeerDied] if the taker died or closed its handle,
// [ErrNoReply], a [*RemoteError], or a [*DecodeError] for the reply.
func Call[Resp, Req any](ctx context.Context, m *Mailbox[Req], req Req) (Resp, error) {
	resp, err := call[Resp](ctx, m.q, req)
	return resp, errs.Op("call", m.q.Name, err)
}

func call[Resp, Req any](ctx context.Context, q *queue.Queue, req Req) (resp Resp, err error) {
	if err := codec.CheckType[Resp](); err != nil {
		return resp, err
	}
	var scratch codec.Scratch
	defer scratch.Release()
	request, err := codec.Encode(&scratch, req, int(q.MaxSize))
	if err != nil {
		return resp, err
	}
	var landing codec.Landing[Resp]
	defer landing.Release()
	reply := codec.Message{Data: landing.Buffer(&resp)}
	if err = q.Call(ctx, request, &reply); err == nil {
		err = landing.Decode(reply, &resp)
	} else if failure, ok := errors.AsType[*queue.Failure](err); ok {
		if err = (&RemoteError{failure.Text}); failure.TooLarge {
			err = fmt.Errorf("%w: %w", ErrTooLarge, err)
		}
	}
	return resp, err
}

// Serve answers calls with handle, and runs up to workers of them at once. A
// handler's error or panic reaches the caller as a [*RemoteError], and so does a
// request that does not fit Req. A plain message is handled too, and its result
// is dropped. A handler's context ends with ctx, and when its caller gives up or
// dies.
//
// Serve returns once its handlers have. It gives nil when the mailbox is sealed
// and drained, and otherwise the error that [Mailbox.Accept] gave: ctx's,
// fs.ErrClosed, [ErrGone], or [ErrNotOwner] after ownership has moved.
func Serve[Req, Resp any](ctx context.Context, m *Mailbox[Req], workers int, handle func(context.Context, Req) (Resp, error)) error {
	if workers < 1 || handle == nil {
		return errs.Op("serve", m.q.Name, errs.Invalid("it needs a handler and at least one worker"))
	}
	if err := codec.CheckType[Resp](); err != nil {
		return errs.Op("serve", m.q.Name, err)
	}
	s := server[Req, Resp]{m: m, handle: handle, handlers: ctx, unhired: workers}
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
	if returned = true; err == nil {
		_ = d.Reply(resp)
	} else if s.handlers.Err() != nil && !d.receipt.IsCall() {
		_ = d.Requeue() // it was interrupted, not refused
	} else {
		_ = d.Fail(err)
	}
}
