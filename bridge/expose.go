package bridge

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/vmihailenco/msgpack/v5"
	"golang.org/x/sync/errgroup"

	"github.com/pipepost/pipepost/mailbox"
)

// Expose offers the service behind the named mailbox at a subject: each NATS
// request becomes a call, with the caller's deadline. Where several machines
// expose one subject, each request goes to one of them.
//
// Expose listens only while the mailbox exists, so requests go to a machine whose
// service runs, or else fail at once. It outlasts any number of restarts of the
// service.
//
// When ctx ends, Expose stops listening, and returns when the requests that have
// reached it are answered or have timed out.
func Expose(ctx context.Context, nc *nats.Conn, name, subject string, c Config) error {
	return run(ctx, "expose", route{Config: c, nc: nc, name: name, subject: subject}, (*route).expose)
}

const (
	queueGroup = "pipepost"
	// lookInterval is how often to see whether the service still runs.
	lookInterval = 200 * time.Millisecond
)

func (r *route) expose(ctx context.Context) error {
	for {
		m, err := r.awaitMailbox(ctx)
		if err != nil {
			return err
		}
		s := &service{route: r, m: m}
		s.calls.SetLimit(maxCalls)
		err = s.listen(ctx)
		_ = s.calls.Wait()
		if s.m.Close(); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		r.Logger.Warn("the service has ended")
	}
}

// A service is the mailbox that has the name now.
type service struct {
	*route
	calls errgroup.Group
	mu    sync.RWMutex // held for reading by each call through m
	m     *rawMailbox
}

// listen takes requests until ctx ends or no mailbox has the name.
func (s *service) listen(ctx context.Context) error {
	sub, err := s.nc.QueueSubscribe(s.subject, queueGroup, s.take)
	if err != nil {
		return err
	}
	closed := make(chan struct{})
	sub.SetClosedHandler(func(string) { close(closed) })
	if !sub.IsValid() { // too late for the handler to be called
		return nats.ErrConnectionClosed
	}
	_ = s.nc.FlushTimeout(s.Timeout) // so that the next line is true; a reconnection subscribes again
	s.Logger.Info("exposing")
	for err == nil {
		if err = sleep(ctx, lookInterval); err == nil {
			err = s.follow()
		}
	}
	// Draining lets in the requests that the server has sent this way already.
	if s.nc.IsConnected() && sub.Drain() == nil {
		select {
		case <-closed:
		case <-time.After(s.Timeout):
		}
	}
	_ = sub.Unsubscribe()
	<-closed // take has returned for the last time
	return err
}

// follow moves on to the mailbox of a restarted service. It gives fs.ErrNotExist
// if the service has ended and there is no other.
func (s *service) follow() error {
	s.mu.RLock()
	seen := s.m
	_, err := seen.Stats()
	s.mu.RUnlock()
	if !errors.Is(err, mailbox.ErrGone) {
		return err
	}
	s.mu.Lock() // calls to a mailbox that has ended do not last
	defer s.mu.Unlock()
	if s.m != seen {
		return nil
	}
	next, err := mailbox.TryOpen[msgpack.RawMessage](s.name, mailbox.Dir(s.Dir))
	if err != nil {
		return err
	}
	s.m = next
	return seen.Close()
}

// take never waits: time in a queue here would not count against the deadline.
func (s *service) take(request *nats.Msg) {
	arrived := time.Now()
	if !s.calls.TryGo(func() error {
		result, failed := s.call(request, arrived)
		s.answer(request, result, failed)
		return nil
	}) {
		s.answer(request, nil, s.fault(codeUnavailable, fmt.Errorf("it has %d calls in flight already", maxCalls)))
	}
}

func (s *service) call(request *nats.Msg, arrived time.Time) (result msgpack.RawMessage, _ *failure) {
	if err := checkPayload(request.Data); err != nil {
		return nil, s.fault(codeBadRequest, fmt.Errorf("the request is %w", err))
	}
	left := s.CallTimeout
	if text := request.Header.Get(timeoutHeader); text != "" {
		var err error
		if left, err = time.ParseDuration(text); err != nil {
			return nil, s.fault(codeBadRequest, fmt.Errorf(`the header %s must be a duration, such as "1.5s"`, timeoutHeader))
		}
	}
	ctx, cancel := context.WithDeadline(context.Background(), arrived.Add(left))
	defer cancel()

	err := s.follow()
	if err == nil {
		s.mu.RLock()
		result, err = mailbox.Call[msgpack.RawMessage](ctx, s.m, request.Data)
		s.mu.RUnlock()
	}
	remote, refused := errors.AsType[*mailbox.RemoteError](err)
	switch {
	case err == nil:
		return result, nil
	case refused:
		return nil, &failure{codeFailed, remote.Message}
	case errors.Is(err, context.DeadlineExceeded):
		return nil, s.fault(codeTimeout, fmt.Errorf("no reply within %v; the call may have run", left.Round(time.Millisecond)))
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, mailbox.ErrGone), errors.Is(err, mailbox.ErrSealed):
		return nil, s.fault(codeUnavailable, errors.New("the service is not running"))
	}
	return nil, s.fault(codeFailed, err)
}

// fault logs and describes a failure that is not the handler's own error.
func (s *service) fault(code int, err error) *failure {
	s.Logger.Warn("a call failed", "error", err)
	return &failure{code, fmt.Sprintf("service at %s: %v", s.subject, err)}
}

func (s *service) answer(request *nats.Msg, result []byte, failed *failure) {
	if request.Reply == "" {
		return
	}
	var err error
	if failed == nil {
		if err = request.Respond(result); errors.Is(err, nats.ErrMaxPayload) {
			failed = s.fault(codeFailed, fmt.Errorf("the call ran, but its reply cannot be sent: %w", s.overMaxPayload(result)))
		}
	}
	if failed != nil {
		err = request.RespondMsg(failed.message(int(s.nc.MaxPayload())))
	}
	if err != nil {
		s.Logger.Warn("cannot send a reply", "error", err)
	}
}
