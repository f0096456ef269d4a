package bridge

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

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
// ended. It creates the consumer, and the stream as [Export] does, if missing.
//
// When ctx ends, Import goes on sending what it has fetched for half a second,
// and hands the rest back. It gives mailbox.ErrSealed if a message meets a
// sealed mailbox.
func Import(ctx context.Context, nc *nats.Conn, subject, name string, c Config) error {
	return run(ctx, "import", route{c, nc, name, subject}, (*route).importAll)
}

const (
	fetchMessages = 256
	fetchBytes    = 8 << 20 // a server drops a client that it has 64 MiB queued for
	importGrace   = 500 * time.Millisecond
	quotaPause    = 10 * time.Millisecond
)

type importer struct {
	*route
	to       *rawMailbox
	consumer jetstream.Consumer
	largest  int // the largest payload of late, as a guess at those to come
}

func (r *route) importAll(ctx context.Context) error {
	if err := r.addRejects(); err != nil {
		return err
	}
	for {
		to, err := r.awaitMailbox(ctx)
		if err != nil {
			return err
		}
		err = r.persist(ctx, (&importer{route: r, to: to}).round)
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
	im.Logger.Info("importing", "stream", im.consumer.CachedInfo().Stream)
	im.largest = int(im.nc.MaxPayload())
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
	ctx, cancel := context.WithTimeout(ctx, im.Timeout)
	defer cancel()
	js, err := jetstream.New(im.nc)
	if err != nil {
		return err
	}
	stream, err := im.findStream(ctx, js)
	if err != nil {
		return setupError(err)
	}
	name := durableName(im.subject)
	im.consumer, err = js.Consumer(ctx, stream, name)
	if errors.Is(err, jetstream.ErrConsumerNotFound) {
		im.consumer, err = js.CreateConsumer(ctx, stream, jetstream.ConsumerConfig{
			Durable:       name,
			FilterSubject: im.subject,
			AckPolicy:     jetstream.AckExplicitPolicy,
			AckWait:       im.Timeout,
			MaxAckPending: -1, // each importer has a limit of its own
		})
	}
	if err != nil {
		return setupError(fmt.Errorf("find or create the consumer: %w", err))
	}
	if c := im.consumer.CachedInfo().Config; c.AckPolicy != jetstream.AckExplicitPolicy || c.MaxDeliver > 0 {
		return fmt.Errorf("consumer %s could lose messages: it needs explicit acknowledgements and no limit on deliveries", name)
	}
	return nil
}

// batchSize keeps to fetchBytes by guessing. FetchMaxBytes will not do: in a cluster
// the notice that ends such a fetch overtakes its messages, and nats.go drops them.
func (im *importer) batchSize() (int, error) {
	stats, err := im.to.Stats()
	size := min(fetchMessages, fetchBytes/max(im.largest, 1))
	if stats.Capacity != mailbox.Unbounded {
		size = min(size, stats.Capacity-stats.Len)
	}
	im.largest /= 2
	return max(size, 1), err
}

// fetch asks for one batch, and passes each message on as it comes.
func (im *importer) fetch(ctx context.Context) error {
	size, err := im.batchSize()
	if err != nil {
		return err
	}
	if !im.nc.IsConnected() {
		return setback{nats.ErrDisconnected}
	}
	// The server lets the request expire a little before this deadline.
	asking, stop := context.WithTimeout(ctx, im.Timeout)
	defer stop()
	batch, err := im.consumer.Fetch(size, jetstream.FetchContext(asking))
	if err != nil {
		return setback{fmt.Errorf("fetch: %w", err)}
	}
	arrivals := batch.Messages()
	for msg := range arrivals {
		if unsent, err := im.deliver(ctx, msg, arrivals); err != nil {
			stop() // or they would come straight back
			for msg := range arrivals {
				unsent = append(unsent, msg)
			}
			for _, msg := range unsent {
				_ = msg.Nak() // if this is lost, the message returns after AckWait
			}
			return err
		}
	}
	if err := batch.Error(); err != nil {
		return setback{fmt.Errorf("fetch: %w", err)}
	}
	return nil
}

// deliver passes on first and all that have arrived behind it.
func (im *importer) deliver(ctx context.Context, first jetstream.Msg, arrivals <-chan jetstream.Msg) (unsent []jetstream.Msg, err error) {
	for unsent = gather([]jetstream.Msg{first}, arrivals); ; {
		turn, cancel := context.WithTimeout(ctx, im.consumer.CachedInfo().Config.AckWait/4)
		for err = nil; err == nil && len(unsent) > 0; {
			if err = im.send(turn, unsent[0].Data()); err == nil {
				_ = unsent[0].Ack() // if this is lost, the message repeats
				unsent = unsent[1:]
			}
		}
		if cancel(); !errors.Is(err, context.DeadlineExceeded) {
			return unsent, err
		}
		unsent = gather(unsent, arrivals)
		for _, msg := range unsent {
			_ = msg.InProgress()
		}
	}
}

func gather(msgs []jetstream.Msg, arrivals <-chan jetstream.Msg) []jetstream.Msg {
	for range len(arrivals) {
		msgs = append(msgs, <-arrivals)
	}
	return msgs
}

// send returns nil once the payload is in the mailbox, or set aside.
func (im *importer) send(ctx context.Context, payload []byte) error {
	im.largest = max(im.largest, len(payload))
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
