package rpc

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/mailbox"
)

// Invariants:
//   - A call is taken from the inbox only by a goroutine that runs it at once. So
//     calls beyond the limit stay queued, and if the server dies or stops, their
//     callers know that they have not run.
//   - No call is taken after accept has returned. Only then may the name be freed,
//     or a call could be both taken here and sent again to a successor.

// A server answers the calls in one mailbox, for Serve or in a worker.
type server struct {
	service *Service
	inbox   *rawMailbox
	dir     string
	maxSize int
	limit   int
	// streamsCount makes an open stream count towards the limit, as a call does.
	streamsCount bool

	values        context.Context // what handlers see of the context given to accept
	accepting     context.Context
	stopAccepting context.CancelCauseFunc
	handling      context.Context // its end ends every handler's context
	stopHandlers  context.CancelFunc

	taking  sync.RWMutex   // held for reading during each Accept
	running sync.WaitGroup // every goroutine of the server

	mu         sync.Mutex
	goroutines int // those that take calls, whether busy or idle
	idle       int
}

// accept takes calls until ctx ends, the inbox is sealed and drained, or it
// fails. Handlers may still be running then, so finish must follow.
func (s *server) accept(ctx context.Context) error {
	s.values = context.WithoutCancel(ctx)
	s.accepting, s.stopAccepting = context.WithCancelCause(ctx)
	s.handling, s.stopHandlers = context.WithCancel(context.Background())
	s.change(0, 0)
	<-s.accepting.Done()
	s.taking.Lock()
	defer s.taking.Unlock()
	if err := context.Cause(s.accepting); ctx.Err() == nil && !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}

// exitTime is how long a handler has to return once its context has ended, and a
// worker has to exit once it has stopped serving.
const exitTime = time.Second

// finish gives running handlers the grace, and then ends their contexts.
func (s *server) finish(grace time.Duration) {
	returned := make(chan struct{})
	go func() {
		s.running.Wait()
		close(returned)
	}()
	within(grace, returned)
	s.stopHandlers()
	within(exitTime, returned)
}

// within reports whether done is closed within the time limit.
func within(limit time.Duration, done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	case <-time.After(limit):
		return false
	}
}

// change updates the counts of goroutines, and starts another if none is idle and
// the limit allows it. It returns how many are idle.
func (s *server) change(goroutines, idle int) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.goroutines += goroutines
	s.idle += idle
	if s.idle == 0 && s.goroutines < s.limit && s.accepting.Err() == nil {
		s.goroutines++
		s.idle++
		s.running.Go(s.work)
	}
	return s.idle
}

// mostIdle bounds the goroutines that wait for a call. They are served in turn,
// and each turn costs a wake, so those that a burst needed do not stay.
const mostIdle = 2

// work takes calls and runs them. Handing a call to another goroutine would cost
// more than the call does.
func (s *server) work() {
	idle := 1
	defer func() { s.change(-1, -idle) }() // also if a handler calls runtime.Goexit
	for {
		d, err := s.take()
		if err != nil {
			s.stopAccepting(err)
			return
		}
		idle = 0
		s.change(0, -1)
		s.answer(d)
		idle = 1
		if s.change(0, 1) > mostIdle {
			return
		}
	}
}

func (s *server) take() (*delivery, error) {
	s.taking.RLock()
	defer s.taking.RUnlock()
	for {
		d, err := s.inbox.Accept(s.accepting)
		if err == nil {
			return d, nil
		}
		// These two use up one message, and Accept has told its caller.
		if _, malformed := errors.AsType[*mailbox.DecodeError](err); !malformed && !errors.Is(err, mailbox.ErrCorrupt) {
			return nil, cause(err)
		}
	}
}

// answer drops the errors of answering, here and in a call's own methods. The
// caller has been told of them, or else it has gone.
func (s *server) answer(d *delivery) {
	r, err := parseRequest(d.Value)
	if err == nil {
		err = codec.Message{Data: r.value}.CheckSize(s.maxSize)
	}
	if err != nil {
		_ = d.Fail(failureOf(err))
		return
	}
	h, missing := s.service.find(r)
	if missing != nil {
		_ = d.Fail(missing)
		return
	}
	c := &call{server: s, delivery: d, request: r}
	if h.stream && !s.streamsCount {
		s.running.Go(func() { c.run(h) })
	} else {
		c.run(h)
	}
}
