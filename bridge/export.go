package bridge

import (
	"cmp"
	"context"
	"errors"
	"io"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/pipepost/pipepost/mailbox"
)

// Invariants:
//   - A message is on loan from before it is published until JetStream says that
//     it is stored, or it has been set aside. A death returns it to the mailbox.
//   - A message that may find the stream full is published alone, and again until
//     it is stored, so none can overtake it.
//   - At any other failure publishing stops, what is unconfirmed goes back to the
//     mailbox, in order, and a new round begins.

// Export moves the named mailbox's messages to a subject in JetStream. A message
// leaves the mailbox for good only when JetStream has stored it. One that is too
// large for the server or the stream is set aside.
//
// The mailbox must be persistent, so that its messages outlive the bridge. Export
// creates it if it is missing, and a work-queue stream if none stores the subject.
//
// Export checks the settings of a stream that exists. It gives an error if the
// stream could never confirm a message, and logs a warning if it may drop some. It
// waits while the stream is full, or has interest retention and no consumer.
//
// When ctx ends, Export waits up to the Timeout for what it has published to be
// confirmed, and leaves the rest in the mailbox. It also returns nil once the
// mailbox is sealed and drained, and gives mailbox.ErrGone if it is removed.
func Export(ctx context.Context, nc *nats.Conn, name, subject string, c Config) error {
	return run(ctx, "export", route{Config: c, nc: nc, name: name, subject: subject}, (*route).export)
}

const (
	// After a refusal that no measured limit foretold, messages go alone for so long.
	cautionTime = time.Minute
	// fullLogInterval keeps a stream that is often full from flooding the log.
	fullLogInterval = time.Minute
)

type exporter struct {
	*checker
	from       *rawMailbox
	budget     budget
	aloneUntil time.Time
	loggedFull time.Time
}

func (r *route) export(ctx context.Context) error {
	from, err := r.takeMailbox(mailbox.Persistent())
	if err != nil {
		return err
	}
	defer from.Close()
	if err := r.prepareRejects(); err != nil {
		return err
	}
	return r.persist(ctx, (&exporter{checker: newChecker(r), from: from, budget: budget{most: windowBytes}}).round)
}

// round exports until something fails. It leaves no loan open.
func (e *exporter) round(ctx context.Context) error {
	// A client of its own, so that no unanswered publication outlives the round.
	js, err := jetstream.New(e.nc)
	if err != nil {
		return err
	}
	defer js.CleanupPublisher()
	to, err := e.openDestination(ctx, js)
	if err != nil {
		return err
	}
	e.Logger.Info("exporting", "stream", to.name)

	ctx, stop := context.WithCancel(ctx)
	defer stop()
	taken, takeErr := make(chan *delivery), make(chan error, 1)
	go func() {
		defer close(taken)
		takeErr <- e.take(ctx, taken)
	}()
	finishing, giveUp := outlast(ctx, e.Timeout)
	defer giveUp()
	e.budget.restart()
	p := &pipeline{exporter: e, to: to, finishing: finishing}
	err = p.run(ctx, taken)

	if errors.Is(err, errNoAnswer) {
		e.budget.miss(e.Timeout)
		giveUp() // the others have waited about as long
	} else if full(err) {
		e.aloneUntil = time.Now().Add(cautionTime)
	}
	stop() // before the loans return, or they would be taken again at once
	return cmp.Or(<-takeErr, p.abandon(), err)
}

// take passes on the mailbox's messages, until it is drained or ctx ends.
func (e *exporter) take(ctx context.Context, taken chan<- *delivery) error {
	malformed := func(bad *mailbox.DecodeError) error { return e.setAside(bad.Raw, bad) }
	for {
		d, err := e.accept(ctx, e.from, malformed)
		if errors.Is(err, io.EOF) || errors.Is(err, context.Canceled) {
			return nil
		} else if err != nil {
			return err
		}
		select {
		case taken <- d:
		case <-ctx.Done():
			return d.Requeue()
		}
	}
}

// run publishes what is taken. If it fails, it leaves flights to be abandoned.
func (p *pipeline) run(ctx context.Context, taken <-chan *delivery) error {
	for {
		err := p.landUntil(func() bool { return len(p.flights) < windowMessages })
		if err != nil {
			return err
		}
		var d *delivery
		var more bool
		if len(p.flights) == 0 {
			d, more = <-taken
		} else {
			d, more = p.await(&p.flights[0], taken)
		}
		switch {
		case !more:
			return p.landAll()
		case d == nil:
			err = p.land()
		default:
			err = p.publish(ctx, d)
		}
		if err != nil {
			return err
		}
	}
}

// publish adds a message to the pipeline. If it has to go alone, publish sees it
// through, and tries again for as long as the stream is full.
func (p *pipeline) publish(ctx context.Context, d *delivery) error {
	for began := time.Now(); ; {
		alone, err := p.admit(d.Value)
		if err = cmp.Or(err, ctx.Err()); err != nil {
			p.add(d, err)
			return err
		}
		if p.add(d, p.to.checkSize(d.Value)); !alone {
			return nil
		}
		p.await(&p.flights[0], nil)
		refusal := p.flights[0].failure
		if !full(refusal) {
			return p.land()
		}
		p.remove()
		p.noteFull(refusal)
		// The pause grows with the wait, so it never adds more than an eighth to it.
		_ = sleep(ctx, min(max(time.Since(began)/8, time.Millisecond), time.Second))
	}
}

// admit waits until the payload may be published, and reports whether it must go
// alone. If so, nothing is in flight.
func (p *pipeline) admit(payload []byte) (alone bool, err error) {
	if err := p.landUntil(func() bool { return p.bytes+len(payload) <= p.budget.bytes }); err != nil {
		return false, err
	}
	cautious := time.Now().Before(p.aloneUntil)
	if !cautious && p.to.checkSize(payload) == nil && p.to.reserve(payload) {
		return false, nil
	}
	if err := p.landAll(); err != nil {
		return false, err
	}
	// Nothing is set aside on the strength of an old limit.
	if p.to.room.stale() || !cautious || p.to.checkSize(payload) != nil {
		if err := p.to.measure(p.finishing); err != nil {
			return false, err
		}
	}
	if cautious || p.to.reserve(payload) {
		return cautious, nil
	}
	if p.to.room.shared { // it is unlikely to have room to spare soon, so save the measuring
		p.aloneUntil = time.Now().Add(refreshInterval)
	}
	return true, nil
}

func (p *pipeline) noteFull(refusal error) {
	if serverFull(refusal) || !p.to.bounded() {
		p.aloneUntil = time.Now().Add(cautionTime)
	}
	if time.Since(p.loggedFull) > fullLogInterval {
		p.loggedFull = time.Now()
		p.Logger.Warn("waiting for room", "stream", p.to.name, "error", refusal)
	}
}
