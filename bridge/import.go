package bridge

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/vmihailenco/msgpack/v5"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/mailbox"
)

// Invariants:
//   - JetStream is acknowledged only after the message is in the mailbox, or has
//     been set aside. After a death it delivers the rest again, once the
//     consumer's AckWait has passed.
//   - No more is fetched than the mailbox has room for, or one message if it has
//     none, so that a slow machine leaves the work to the others.
//   - While a message waits here, JetStream is told so several times in each
//     AckWait. A full mailbox therefore causes no repeat.

// Import moves messages from a subject in JetStream to the named mailbox, through
// a durable consumer that all who import the subject share. JetStream is
// acknowledged only after the local send, and a full mailbox slows the import. A
// message that is not msgpack, or is too large for the mailbox, is set aside.
//
// Import waits for a program to create the mailbox, and again whenever it has
// ended. It creates the consumer, and the stream as [Export] does, if missing. It
// gives an error if a consumer that exists would lose messages or deliver none.
//
// When ctx ends, Import goes on sending what it has fetched for half a second,
// and hands the rest back. It gives mailbox.ErrSealed if a message meets a
// sealed mailbox.
func Import(ctx context.Context, nc *nats.Conn, subject, name string, c Config) error {
	return run(ctx, "import", route{Config: c, nc: nc, name: name, subject: subject}, (*route).importAll)
}

const (
	fetchMessages = 256
	fetchBytes    = 8 << 20 // a server drops a client that it has 64 MiB queued for
	importGrace   = 500 * time.Millisecond
	quotaPause    = 10 * time.Millisecond
)

type importer struct {
	*checker
	to        *rawMailbox
	consumer  *jetstream.ConsumerInfo
	budget    budget
	oversized bool // the next message is larger than a request's limit on bytes
}

func (r *route) importAll(ctx context.Context) error {
	if err := names.Check(r.name + rejectedSuffix); err != nil {
		return errs.Op("create", r.name+rejectedSuffix, err)
	}
	for {
		to, err := r.awaitMailbox(ctx)
		if err != nil {
			return err
		}
		if err = r.prepareRejects(); err == nil {
			err = r.persist(ctx, (&importer{checker: newChecker(r), to: to, budget: budget{most: fetchBytes}}).round)
		}
		if to.Close(); !errors.Is(err, mailbox.ErrGone) {
			return err
		}
		r.Logger.Warn("the mailbox has ended")
	}
}

// round imports until something fails.
func (im *importer) round(ctx context.Context) error {
	if err := im.findConsumer(ctx); err != nil {
		return err
	}
	im.Logger.Info("importing", "stream", im.consumer.Stream)
	im.budget.restart()
	finishing, cancel := outlast(ctx, importGrace)
	defer cancel()
	for ctx.Err() == nil {
		if err := im.fetch(finishing); err != nil && !errors.Is(err, context.Canceled) {
			return err
		}
	}
	return ctx.Err()
}

func (im *importer) findConsumer(ctx context.Context) error {
	js, err := jetstream.New(im.nc)
	if err != nil {
		return err
	}
	streamName, err := im.findStream(ctx, js)
	if err != nil {
		return err
	}
	stream, err := im.readStream(ctx, js, streamName)
	if err != nil {
		return err
	}
	name := durableName(im.subject)
	var consumer jetstream.Consumer
	err = im.ask(ctx, func(ctx context.Context) error {
		consumer, err = js.Consumer(ctx, streamName, name)
		if errors.Is(err, jetstream.ErrConsumerNotFound) {
			consumer, err = js.CreateConsumer(ctx, streamName, jetstream.ConsumerConfig{
				Durable:       name,
				FilterSubject: im.subject,
				AckPolicy:     jetstream.AckExplicitPolicy,
				AckWait:       im.Timeout,
				MaxAckPending: -1, // each importer has a limit of its own
			})
		}
		return err
	})
	if err != nil {
		return setupError(fmt.Errorf("find or create consumer %s: %w", name, err))
	}
	im.consumer = consumer.CachedInfo()
	stored := ">" // without the stream's settings, it could be any
	if stream != nil {
		stored = storedSubject(&stream.CachedInfo().Config, im.subject)
	}
	return im.checkConsumer(im.consumer, stored)
}

// nextRequest keeps within the mailbox's room, the link's budget and the consumer's
// limits. The consumer inherits the server's limit on a batch.
func (im *importer) nextRequest() (pullRequest, error) {
	c := &im.consumer.Config
	req := pullRequest{
		Batch:    min(fetchMessages, cmp.Or(c.MaxRequestBatch, fetchMessages)),
		MaxBytes: min(im.budget.bytes, cmp.Or(c.MaxRequestMaxBytes, fetchBytes)),
		// A request that outlived AckWait would be sent again what is still on its way.
		Expires: min(im.Timeout, c.AckWait, cmp.Or(c.MaxRequestExpires, im.Timeout)) / 10 * 9,
	}
	stats, err := im.to.Stats()
	if stats.Capacity != mailbox.Unbounded {
		req.Batch = max(min(req.Batch, stats.Capacity-stats.Len), 1)
	}
	if im.oversized {
		req.Batch, req.MaxBytes = 1, 0
	}
	return req, err
}

// fetch asks for one batch, and passes each message on as it comes.
func (im *importer) fetch(ctx context.Context) error {
	req, err := im.nextRequest()
	if err != nil {
		return err
	}
	began := time.Now()
	batch, err := im.startPull(ctx, req)
	if err != nil {
		return setback{fmt.Errorf("fetch: %w", err)}
	}
	defer batch.stop()
	var took time.Duration
	for msg := batch.next(); msg != nil; msg = batch.next() {
		took = time.Since(began)
		if unsent, err := im.deliver(ctx, msg, batch); err != nil {
			batch.stop() // or they would come straight back
			for _, msg := range batch.gather(unsent) {
				_ = msg.Nak() // if this is lost, the message returns after AckWait
			}
			return err
		}
	}
	if errors.Is(batch.err, errNoAnswer) {
		im.budget.miss(im.Timeout)
	}
	if batch.err != nil {
		return setback{fmt.Errorf("fetch: %w", batch.err)}
	}
	im.oversized = batch.overBytes && batch.last == nil
	if batch.last == nil {
		return nil
	}
	im.budget.observe(batch.bytes, took)
	if took > im.consumer.Config.AckWait/2 {
		im.awaitAcks(ctx, batch.last)
	}
	return nil
}

// awaitAcks acknowledges a message again, and waits until the server has handled
// that and so all before it. Messages that were slow to arrive are already due for
// another delivery, and the next request could overtake their acknowledgements.
func (im *importer) awaitAcks(ctx context.Context, last *nats.Msg) {
	_ = im.ask(ctx, func(ctx context.Context) error { // if this fails, they may repeat
		_, err := im.nc.RequestWithContext(ctx, last.Reply, []byte("+ACK"))
		return err
	})
}

// deliver passes on first and all that have arrived behind it.
func (im *importer) deliver(ctx context.Context, first *nats.Msg, batch *pull) (unsent []*nats.Msg, err error) {
	for unsent = batch.gather([]*nats.Msg{first}); ; {
		turn, cancel := context.WithTimeout(ctx, im.consumer.Config.AckWait/4)
		for err = nil; err == nil && len(unsent) > 0; {
			var n int
			n, err = im.sendSome(turn, unsent)
			for _, msg := range unsent[:n] {
				_ = msg.Ack() // if this is lost, the message repeats
			}
			unsent = unsent[n:]
		}
		if cancel(); !errors.Is(err, context.DeadlineExceeded) {
			return unsent, err
		}
		unsent = batch.gather(unsent)
		for _, msg := range unsent {
			_ = msg.InProgress()
		}
	}
}

// sendSome returns how many of the messages are safe to acknowledge. Those for a durable
// mailbox go in one batch, and so share a sync. Any that a batch cannot take goes alone.
func (im *importer) sendSome(ctx context.Context, msgs []*nats.Msg) (int, error) {
	var batch []msgpack.RawMessage
	for i := 0; im.durable && i < len(msgs) && checkPayload(msgs[i].Data) == nil; i++ {
		batch = append(batch, msgs[i].Data)
	}
	if len(batch) > 0 {
		switch n, err := im.to.SendBatch(ctx, batch); {
		case err == nil || errors.Is(err, ctx.Err()) || errors.Is(err, mailbox.ErrSealed):
			return n, err
		case !errors.Is(err, mailbox.ErrQuota) && !errors.Is(err, mailbox.ErrTooLarge):
			return 0, err // the sync may have failed
		case n > 0:
			return n, nil
		}
	}
	if err := im.send(ctx, msgs[0].Data); err != nil {
		return 0, err
	}
	return 1, nil
}

// send returns nil once the payload is in the mailbox, or set aside.
func (im *importer) send(ctx context.Context, payload []byte) error {
	if err := checkPayload(payload); err != nil {
		return im.setAside(payload, err)
	}
	err := im.to.Send(ctx, payload)
	// Past MaxBytes a send fails rather than waits, so the waiting is done here.
	for errors.Is(err, mailbox.ErrQuota) {
		before, beforeErr := im.to.Stats()
		if err = im.to.Send(ctx, payload); !errors.Is(err, mailbox.ErrQuota) {
			break
		}
		after, afterErr := im.to.Stats()
		if err := cmp.Or(beforeErr, afterErr, sleep(ctx, quotaPause)); err != nil {
			return err
		}
		if before.Len == 0 && after.Sent == before.Sent { // even an empty mailbox has no room for it
			return im.setAside(payload, err)
		}
	}
	if errors.Is(err, mailbox.ErrTooLarge) {
		return im.setAside(payload, err)
	}
	return err
}
