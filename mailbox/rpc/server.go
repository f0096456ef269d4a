package rpc

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/pipepost/pipepost/internal/sys"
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
	// streamsCount makes an open stream count towards the limit, as a call does.
	streamsCount bool

	values        context.Context // what handlers see of the context given to accept
	accepting     context.Context
	stopAccepting context.CancelCauseFunc
	handling      context.Context // its end ends every handler's context
	stopHandlers  context.CancelFunc

	taking  sync.RWMutex   // held for reading during each Accept
	running sync.WaitGroup // every goroutine of the server
	crew    crew
}

// accept takes calls until ctx ends, the inbox is sealed and drained, or it
// fails. Handlers may still be running then, so finish must follow.
func (s *server) accept(ctx context.Context) error {
	s.values = context.WithoutCancel(ctx)
	s.accepting, s.stopAccepting = context.WithCancelCause(ctx)
	s.handling, s.stopHandlers = context.WithCancel(context.Background())
	s.crew.start = func() { s.running.Go(s.work) }
	s.crew.open()
	<-s.accepting.Done()
	s.crew.close()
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

// work takes calls and runs them, for as long as the crew needs it.
func (s *server) work() {
	for stay := true; stay; {
		d, err := s.take()
		if err != nil {
			s.stopAccepting(err)
			return
		}
		c := &call{server: s, delivery: d}
		if err := c.prepare(); err != nil {
			_ = d.Fail(err) // if that fails, the caller has been told or has gone
		} else if c.handler.stream && !s.streamsCount {
			s.running.Go(c.run)
		} else {
			stay = s.runHere(c)
		}
	}
}

// runHere runs a call in the goroutine that took it, and reports whether that
// goroutine is still needed.
func (s *server) runHere(c *call) (stay bool) {
	quick, returned := c.handler.pace.quick(), false
	s.crew.begin(quick)
	defer func() {
		if !returned {
			s.crew.abandon()
		}
	}()
	start := sys.Now()
	c.run()
	c.handler.pace.note(sys.Now() - start)
	returned = true
	return s.crew.end(quick)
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
