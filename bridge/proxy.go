package bridge

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/vmihailenco/msgpack/v5"
	"golang.org/x/sync/errgroup"

	"github.com/pipepost/pipepost/mailbox"
)

// Proxy creates the named mailbox, and passes each call to it on to the service
// at the subject, with the caller's deadline. The service's error reaches the
// caller as a *mailbox.RemoteError with the same text. So does a failure on the
// way, such as that no service is there. No call is sent twice.
//
// The mailbox ends with Proxy, as a local service's would. If a persistent
// mailbox has the name, Proxy serves that instead.
//
// When ctx ends, Proxy takes no more calls, and returns when those that it has
// taken are answered or have timed out. It also returns nil once the mailbox is
// sealed and drained.
func Proxy(ctx context.Context, nc *nats.Conn, subject, name string, c Config) error {
	return run(ctx, "proxy", route{Config: c, nc: nc, name: name, subject: subject}, (*route).proxy)
}

func (r *route) proxy(ctx context.Context) error {
	m, err := r.takeMailbox()
	if err != nil {
		return err
	}
	defer m.Close()
	r.Logger.Info("proxying")

	var calls errgroup.Group
	calls.SetLimit(maxCalls)
	defer func() { _ = calls.Wait() }()
	for {
		d, err := r.accept(ctx, m, func(bad *mailbox.DecodeError) error {
			r.Logger.Warn("refused a call", "error", bad) // Accept has told the caller
			return nil
		})
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		calls.Go(func() error {
			if err := r.forward(d); err != nil {
				r.Logger.Warn("a call failed", "error", err)
			}
			return nil
		})
	}
}

// forward settles a call, and returns what went wrong outside the service.
func (r *route) forward(d *delivery) error {
	ctx, left := d.Context(), r.CallTimeout
	deadline, limited := ctx.Deadline()
	if limited {
		left = time.Until(deadline)
	}
	reply, err := r.request(ctx, d.Value, left)
	failed := err
	if err == nil {
		if failed = failureIn(reply); failed == nil {
			return d.Reply(msgpack.RawMessage(reply.Data))
		}
	}
	if limited && time.Until(deadline) <= 0 {
		// The caller's own timer is due. Let it fire, so that a timeout is always
		// the context's error and never a remote one.
		_ = sleep(ctx, r.Timeout)
	}
	if ctx.Err() != nil {
		err = nil // the caller gave up, and knows it
	}
	return errors.Join(err, d.Fail(failed))
}

// request returns a reply that holds msgpack or reports a failure.
func (r *route) request(ctx context.Context, payload []byte, left time.Duration) (*nats.Msg, error) {
	// While it reconnects, nats.go would keep the request, and it could run long
	// after its caller had gone.
	if !r.nc.IsConnected() {
		return nil, fmt.Errorf("the call to %s was not sent: no connection to NATS", r.subject)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	// WithTimeout would set no timer, and count on the caller's, which may be stopped.
	defer time.AfterFunc(left, func() { cancel(nats.ErrTimeout) }).Stop()
	reply, err := r.nc.RequestMsgWithContext(ctx, &nats.Msg{
		Subject: r.subject,
		Header:  nats.Header{timeoutHeader: {fmt.Sprintf("%.6fs", left.Seconds())}},
		Data:    payload,
	})
	switch {
	case errors.Is(err, nats.ErrNoResponders):
		return nil, fmt.Errorf("no service is running at %s", r.subject)
	case errors.Is(err, nats.ErrMaxPayload):
		return nil, fmt.Errorf("the call to %s was not sent: %w", r.subject, r.overMaxPayload(payload))
	case err != nil && errors.Is(context.Cause(ctx), nats.ErrTimeout):
		return nil, fmt.Errorf("no reply from %s within %v; the call may have run", r.subject, left.Round(time.Millisecond))
	case err != nil:
		return nil, fmt.Errorf("no reply from %s (%w); the call may have run", r.subject, err)
	case failureIn(reply) != nil:
		return reply, nil
	}
	if err := checkPayload(reply.Data); err != nil {
		return nil, fmt.Errorf("the reply from %s is %w", r.subject, err)
	}
	return reply, nil
}

func (r *route) overMaxPayload(payload []byte) error {
	return fmt.Errorf("%d bytes and headers are too large for the NATS server, whose limit is %d", len(payload), r.nc.MaxPayload())
}
