package bridge

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/semaphore"

	"github.com/pipepost/pipepost/mailbox"
)

// Invariants:
//   - A message is on loan from before it is published until JetStream says that
//     it is stored, or it has been set aside. A death returns it to the mailbox.
//   - The mailbox is the only place where a message waits for another try. At the
//     first failure publishing stops, what is unconfirmed goes back, in order, and
//     a new round begins.

// Export moves the named mailbox's messages to a subject in JetStream. A message
// leaves the mailbox for good only when JetStream has stored it. One that is too
// large for the server or the stream is set aside.
//
// The mailbox must be persistent, so that its messages outlive the bridge. Export
// creates it if it is missing, and a work-queue stream if none stores the subject.
//
// When ctx ends, Export waits up to the Timeout for what it has published to be
// confirmed, and leaves the rest in the mailbox. It also returns nil once the
// mailbox is sealed and drained, and gives mailbox.ErrGone if it is removed.
func Export(ctx context.Context, nc *nats.Conn, name, subject string, c Config) error {
	return run(ctx, "export", route{c, nc, name, subject}, (*route).export)
}

// The most that is published and not yet confirmed.
const (
	windowMessages = 1024
	windowBytes    = 16 << 20
)

type exporter struct {
	*route
	from *rawMailbox
}

// A flight is a message that awaits JetStream's verdict.
type flight struct {
	*delivery
	verdict jetstream.PubAckFuture
}

// weight is the part of windowBytes that a message takes. Its floor keeps to
// windowMessages too.
func weight(d *delivery) int64 {
	return int64(min(max(len(d.Value), windowBytes/windowMessages), windowBytes))
}

func (r *route) export(ctx context.Context) error {
	from, err := r.takeMailbox(mailbox.Persistent())
	if err != nil {
		return err
	}
	defer from.Close()
	if err := r.addRejects(); err != nil {
		return err
	}
	return r.persist(ctx, (&exporter{r, from}).round)
}

// round exports until something fails. It leaves no loan open.
func (e *exporter) round(ctx context.Context) error {
	// A client of its own, so that no unanswered publication outlives the round.
	js, err := jetstream.New(e.nc)
	if err != nil {
		return err
	}
	defer js.CleanupPublisher()
	setup, cancel := context.WithTimeout(ctx, e.Timeout)
	stream, err := e.findStream(setup, js)
	if cancel(); err != nil {
		return setupError(err)
	}
	e.Logger.Info("exporting", "stream", stream)

	publishing, stop := context.WithCancel(ctx)
	defer stop()
	window, flights := semaphore.NewWeighted(windowBytes), make(chan flight, windowMessages)
	var publishErr error
	go func() {
		defer close(flights)
		publishErr = e.publish(publishing, js, window, flights)
	}()

	patience, giveUp := outlast(publishing, e.Timeout)
	defer giveUp()
	for f := range flights {
		failure := e.await(patience, f)
		if errors.Is(failure, nats.ErrTimeout) {
			giveUp() // those behind it have waited about as long
		}
		if failure != nil && !tooLarge(failure) {
			stop() // before the loan returns, or it would be published at once
		}
		if failure = e.settle(f.delivery, failure); failure != nil {
			stop()
			err = cmp.Or(err, failure)
		}
		window.Release(weight(f.delivery))
	}
	if errors.Is(publishErr, io.EOF) || errors.Is(publishErr, context.Canceled) {
		return err
	}
	return cmp.Or(publishErr, err)
}

func (e *exporter) publish(ctx context.Context, js jetstream.JetStream, window *semaphore.Weighted, flights chan<- flight) error {
	malformed := func(bad *mailbox.DecodeError) error { return e.setAside(bad.Raw, bad) }
	// A retry by nats.go would let later messages go first.
	once := []jetstream.PublishOpt{jetstream.WithRetryAttempts(0)}
	for {
		d, err := e.accept(ctx, e.from, malformed)
		if err != nil {
			return err
		}
		if err := window.Acquire(ctx, weight(d)); err != nil {
			return cmp.Or(d.Requeue(), err)
		}
		f := flight{delivery: d}
		// While it reconnects, nats.go would keep a copy and send it later.
		if err = nats.ErrDisconnected; e.nc.IsConnected() {
			f.verdict, err = js.PublishAsync(e.subject, d.Value, once...)
		}
		if err == nil {
			flights <- f
			continue
		}
		window.Release(weight(d))
		if err := e.settle(d, err); err != nil {
			return err
		}
	}
}

// await returns nil if JetStream has stored the message.
func (e *exporter) await(patience context.Context, f flight) error {
	select {
	case <-f.verdict.Ok():
		return nil
	default:
	}
	select {
	case <-f.verdict.Ok():
		return nil
	case err := <-f.verdict.Err():
		return err
	case <-time.After(e.Timeout):
	case <-patience.Done():
	}
	return nats.ErrTimeout
}

// settle ends a loan according to how publishing went.
func (e *exporter) settle(d *delivery, failure error) error {
	switch {
	case failure == nil:
	case !tooLarge(failure):
		return cmp.Or(d.Requeue(), error(setback{fmt.Errorf("publish: %w", failure)}))
	default:
		if err := e.setAside(d.Value, failure); err != nil {
			return errors.Join(err, d.Requeue())
		}
	}
	return d.Ack()
}

// tooLarge reports whether the server, the stream or its store refuses a message
// for its size alone.
func tooLarge(err error) bool {
	if refusal, ok := errors.AsType[*jetstream.APIError](err); ok {
		return refusal.ErrorCode == jetstream.JSErrCodeStreamMessageExceedsMaximum ||
			refusal.ErrorCode == codeStoreFailed && refusal.Description == "message too large"
	}
	return errors.Is(err, nats.ErrMaxPayload)
}
