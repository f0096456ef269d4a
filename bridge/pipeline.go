package bridge

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// The most that is published and not yet confirmed.
const (
	windowMessages = 1024
	windowBytes    = 16 << 20
)

// A flight is a message whose loan waits for JetStream's verdict.
type flight struct {
	*delivery
	verdict jetstream.PubAckFuture // nil once failure is known
	failure error
	began   time.Time
	behind  int // the bytes that were in flight then, with its own
}

// A pipeline holds the flights of one round, oldest first. One goroutine uses it.
type pipeline struct {
	*exporter
	to      *destination
	flights []flight
	bytes   int
	// finishing outlasts the round by the Timeout, for the last verdicts to arrive.
	finishing context.Context
	// overdue ends when the oldest flight has waited too long. It is made on demand.
	overdue     context.Context
	stopWaiting context.CancelFunc
}

// add publishes a message, unless it has failed already.
func (p *pipeline) add(d *delivery, failure error) {
	p.bytes += len(d.Value)
	f := flight{delivery: d, failure: failure, began: time.Now(), behind: p.bytes}
	if failure == nil {
		// While it reconnects, nats.go would keep a copy and send it later.
		if f.failure = nats.ErrDisconnected; p.nc.IsConnected() {
			// A retry by nats.go would let later messages go first.
			f.verdict, f.failure = p.to.js.PublishAsync(p.subject, d.Value, jetstream.WithRetryAttempts(0))
		}
	}
	p.flights = append(p.flights, f)
}

// remove forgets the oldest flight.
func (p *pipeline) remove() {
	p.bytes -= len(p.flights[0].Value)
	p.flights[0], p.flights = flight{}, p.flights[1:]
	p.resetOverdue()
}

func (p *pipeline) resetOverdue() {
	if p.overdue != nil {
		p.stopWaiting()
		p.overdue = nil
	}
}

// decided reports whether a flight has its verdict, without waiting.
func (p *pipeline) decided(f *flight) bool {
	if f.verdict != nil {
		select {
		case ack := <-f.verdict.Ok():
			p.confirm(f, ack)
		case f.failure = <-f.verdict.Err():
			f.verdict = nil
		default:
		}
	}
	return f.verdict == nil
}

func (p *pipeline) confirm(f *flight, ack *jetstream.PubAck) {
	f.verdict = nil
	p.to.room.lastSequence++
	if ack.Stream != p.to.name {
		f.failure = fmt.Errorf("the subject has moved to stream %s", ack.Stream)
	}
}

// await waits for a flight's verdict. If a message can be taken first, it returns
// that instead, or reports that no more will come.
func (p *pipeline) await(f *flight, taken <-chan *delivery) (d *delivery, more bool) {
	if p.decided(f) {
		return nil, true
	}
	if p.overdue == nil {
		p.overdue, p.stopWaiting = p.patience(p.finishing, p.Timeout/2, p.Timeout/2+p.budget.slack)
	}
	select {
	case d, more = <-taken:
		return d, more
	case ack := <-f.verdict.Ok():
		p.confirm(f, ack)
	case f.failure = <-f.verdict.Err():
		f.verdict = nil
	case <-p.overdue.Done():
		if !p.decided(f) {
			f.verdict, f.failure = nil, context.Cause(p.overdue)
		}
	}
	return nil, true
}

// land settles the oldest flights that have their verdicts. It stops before one
// that must be published again, and gives that as a setback.
func (p *pipeline) land() error {
	var failure error
	n := 0
	for ; n < len(p.flights) && p.decided(&p.flights[n]); n++ {
		if f := &p.flights[n]; f.failure != nil && !tooLarge(f.failure) {
			failure = setback{fmt.Errorf("publish: %w", f.failure)}
			break
		}
	}
	if n == 0 {
		return failure
	}
	if last := &p.flights[n-1]; last.failure == nil {
		p.budget.observe(last.behind, time.Since(last.began))
	}
	if err := p.to.verify(p.finishing); err != nil {
		return err
	}
	return cmp.Or(p.settle(n), failure)
}

// landUntil settles flights until enough holds or none is left.
func (p *pipeline) landUntil(enough func() bool) error {
	for len(p.flights) > 0 && !enough() {
		p.await(&p.flights[0], nil)
		if err := p.land(); err != nil {
			return err
		}
	}
	return nil
}

func (p *pipeline) landAll() error { return p.landUntil(func() bool { return false }) }

// abandon ends every loan after a failure. To spare repeats, it first waits for
// the verdicts that may still come.
func (p *pipeline) abandon() error {
	for i := range p.flights {
		p.await(&p.flights[i], nil)
		p.resetOverdue()
	}
	if len(p.flights) == 0 {
		return nil
	}
	doubt := p.to.verify(p.finishing)
	for i := range p.flights {
		p.flights[i].failure = cmp.Or(p.flights[i].failure, doubt)
	}
	return p.settle(len(p.flights))
}

// settle ends the loans of the n oldest flights, each according to its verdict.
func (p *pipeline) settle(n int) (err error) {
	for range n {
		err = cmp.Or(err, p.endLoan(&p.flights[0]))
		p.remove()
	}
	return err
}

func (p *pipeline) endLoan(f *flight) error {
	switch {
	case f.failure == nil:
	case !tooLarge(f.failure):
		return f.Requeue()
	default:
		if err := p.setAside(f.Value, f.failure); err != nil {
			return errors.Join(err, f.Requeue())
		}
	}
	return f.Ack()
}
