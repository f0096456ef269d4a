package main

import (
	"context"
	"errors"
	"fmt"
	"syscall"

	"github.com/pipepost/pipepost/mailbox"
)

var (
	smallInPlace = ours("in place, 64 B", over(dialFirstLine(smallSize)))
	largeInPlace = ours("in place, 4 MiB", over(dialFirstLine(4<<20)))
	wholeInPlace = ours("in place", openInPlace)
	topic        = ours("topic", over(dialTopic))
	lonePublish  = ours("topic, unread", openUnread)
	zeroMQTopic  = peer("ZeroMQ, PUB and SUB", nil, native.zeroMQ)

	inPlaceTrip   = newRow("Round trip in place, one cache line touched", trips(smallSize), group{smallInPlace, largeInPlace})
	inPlaceFrames = newRow("Stream of 6 MB frames", stream(frameSize, frameCapacity), group{wholeInPlace}, lanes)
	oneListener   = newRow("64 B to 1 subscriber", broadcast(1), group{topic, zeroMQTopic})
	fourListeners = newRow("64 B to 4 subscribers", broadcast(4), group{topic, zeroMQTopic})
)

var topicGroup = rowGroup{
	name: "topics", title: "Topics and sending by reference",
	rows: []*row{inPlaceTrip, inPlaceFrames, oneListener, fourListeners},
	targets: []target{
		{inPlaceTrip, largeInPlace, 1 / 1.5, group{smallInPlace}, usual},
		{inPlaceFrames, wholeInPlace, 1.5, lanes, usual},
		{oneListener, topic, 3, group{zeroMQTopic}, usual},
		{fourListeners, topic, 3, group{zeroMQTopic}, usual},
	},
	checks: []check{
		{&row{name: "Allocations in place", field: inPlaceTrip.field}, (*bench).inPlaceAllocations},
		{&row{name: "Stopped lossy subscribers", field: group{lonePublish}}, (*bench).stoppedSubscribers},
	},
}

// broadcast is a stream that party 1 publishes, and all others receive.
func broadcast(subscribers int) workload {
	w := stream(smallSize, smallCapacity)
	w.Parties, w.Subscribers = subscribers+1, subscribers
	return w
}

// firstLine sends messages of some size in place, but writes and reads only their first cache line.
type firstLine struct {
	*mailboxes[[]byte]
	size int
	line [smallSize]byte
}

func dialFirstLine(size int) func(job) (conn, error) {
	return func(j job) (conn, error) {
		m, err := openMailboxes[[]byte](j, []mailbox.Option{mailbox.ByReference()})
		return &firstLine{mailboxes: m, size: size}, err
	}
}

func (c *firstLine) send(msg []byte) error {
	return c.out.SendInPlace(forever, c.size, func(p []byte) error {
		copy(p, msg)
		return nil
	})
}

func (c *firstLine) receive() ([]byte, error) {
	return c.line[:], c.in.ReceiveInPlace(forever, func(p []byte) error {
		if copy(c.line[:], p); len(p) != c.size {
			return errDamaged
		}
		return nil
	})
}

// openInPlace writes and checks every byte of a stream where it lies.
func openInPlace(j job) (role, error) {
	m, err := openMailboxes[[]byte](j, []mailbox.Option{mailbox.ByReference()})
	a := newAudit(j.pattern(), 1)
	if j.passive() {
		return func(_ order, meter *meter) (err error) {
			for a.begin(); a.sending > 0 && err == nil; meter.ops++ {
				err = m.in.ReceiveInPlace(forever, a.accept)
			}
			return err
		}, err
	}
	return func(o order, meter *meter) (err error) {
		for last := false; !last && err == nil; meter.ops++ {
			last = now() >= o.Until
			err = m.out.SendInPlace(forever, j.Size, func(p []byte) error {
				a.write(p, meter.ops|lastIf(last))
				return nil
			})
		}
		return err
	}, err
}

const topicName = "topic"

type topicEnd struct {
	out     *mailbox.Topic[[]byte]
	in      *mailbox.Subscription[[]byte]
	landing []byte
}

func dialTopic(j job) (_ conn, err error) {
	c := new(topicEnd)
	if j.passive() {
		c.in, err = mailbox.Subscribe[[]byte](forever, topicName)
	} else {
		c.out, err = mailbox.CreateTopic[[]byte](topicName, j.Capacity)
	}
	return c, err
}

func (c *topicEnd) send(msg []byte) error { return c.out.Publish(forever, msg) }

func (c *topicEnd) receive() ([]byte, error) {
	err := c.in.ReceiveInto(forever, &c.landing)
	return c.landing, err
}

// openUnread has lossy subscribers that wait for a message, and are there to be stopped.
func openUnread(j job) (role, error) {
	if !j.passive() {
		return over(dialTopic)(j)
	}
	s, err := mailbox.Subscribe[[]byte](forever, topicName, mailbox.Lossy())
	if err == nil {
		go func() {
			_, err := s.Receive(forever)
			quit(errors.Join(errors.New("a subscriber ran that should be stopped"), err))
		}()
	}
	return served, err
}

func (b *bench) inPlaceAllocations(ctx context.Context, c *contender) ([]finding, error) {
	out, err := b.takeTurn(ctx, c.job(inPlaceTrip.workload), 2*b.turn, "")
	if err != nil {
		return nil, err
	}
	return []finding{mallocFinding("Round trip", out.mallocs[0]+out.mallocs[1], out.ops, 0)}, nil
}

func (b *bench) stoppedSubscribers(ctx context.Context, c *contender) ([]finding, error) {
	counts := [2]int{1, max(b.waiters/100, 2)}
	var costs [2][]float64
	for round := range b.rounds {
		for i, n := range counts {
			err := withSession(ctx, c.job(broadcast(n)), func(s *session) error {
				cost, err := b.publishUnread(s, b.profileName(c, fmt.Sprint(n, " stopped"), round))
				costs[i] = append(costs[i], cost)
				return err
			})
			if err != nil {
				return nil, err
			}
		}
	}
	one, many := median(costs[0]), median(costs[1])
	return []finding{{
		fmt.Sprintf("A publish with %d, to that with 1", counts[1]),
		fmt.Sprintf("%.2f× (%s and %s)", many/one, duration(many), duration(one)),
		fmt.Sprintf("%g×", maxCostRatio), many/one <= maxCostRatio,
	}}, nil
}

// publishUnread stops every subscriber, and returns the nanoseconds that a publish then takes.
func (b *bench) publishUnread(s *session, profile string) (float64, error) {
	const publisher = 1
	for party, w := range s.workers {
		if party == publisher {
			continue
		}
		if err := syscall.Kill(w.pid, syscall.SIGSTOP); err != nil {
			return 0, err
		}
		if _, err := syscall.Wait4(w.pid, nil, syscall.WUNTRACED, nil); err != nil {
			return 0, err
		}
	}
	if _, err := s.alone(publisher, order{Until: now() + b.warmUp()}); err != nil {
		return 0, err
	}
	r, err := s.alone(publisher, order{Until: now() + b.turn, Profile: s.profileFile(profile, publisher)})
	return float64(r.End-r.Start) / float64(r.Ops), err
}
