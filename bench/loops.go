package main

import (
	"context"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// The loops that every contender written in Go runs. native.cpp mirrors them.

// forever is the context of every call that is measured.
var forever = context.Background()

// A conn is one party's end of a transport.
type conn interface {
	send(msg []byte) error
	// receive returns the next message, which is good until the next call.
	receive() ([]byte, error)
}

// A batcher is a conn that streams batchSize messages a call.
type batcher interface {
	sendBatch(msgs [][]byte) error
}

const batchSize = 64

// stride is how many operations go between two looks at the clock.
func (w workload) stride() uint64 {
	if w.Size > 4096 {
		return 4
	}
	return 256
}

// over makes a contender's roles from its transport.
func over(dial func(job) (conn, error)) func(job) (role, error) {
	return func(j job) (role, error) {
		c, err := dial(j)
		switch {
		case err != nil:
			return nil, err
		case j.passive():
			return receiver(j, c), nil
		case j.Kind == streaming:
			return sender(j, c), nil
		}
		return pinger(j, c), nil
	}
}

func sender(j job, c conn) role {
	p, stride, self := j.pattern(), j.stride(), uint64(j.Party-1)<<senderShift
	msgs := make([][]byte, 1)
	b, batched := c.(batcher)
	if batched {
		msgs = make([][]byte, batchSize)
	}
	for i := range msgs {
		msgs[i] = make([]byte, j.Size)
	}
	return func(o order, m *meter) (err error) {
		for last := false; !last && err == nil; {
			if o.Count > 0 {
				last = m.ops+uint64(len(msgs)) >= o.Count
			} else {
				last = m.ops&(stride-1) == 0 && now() >= o.Until
			}
			for i, msg := range msgs {
				p.write(msg, self|m.ops|lastIf(last && i == len(msgs)-1))
				m.ops++
			}
			if batched {
				err = b.sendBatch(msgs)
			} else {
				err = c.send(msgs[0])
			}
		}
		return err
	}
}

func lastIf(last bool) uint64 {
	if last {
		return lastBit
	}
	return 0
}

// receiver checks each message, and in a round trip sends it back.
func receiver(j job, c conn) role {
	a, echo := newAudit(j.pattern(), j.Parties-max(j.Subscribers, 1)), j.Kind == roundTrip
	return func(_ order, m *meter) error {
		for a.begin(); a.sending > 0; m.ops++ {
			msg, err := c.receive()
			if err == nil {
				err = a.accept(msg)
			}
			if err == nil && echo {
				err = c.send(msg)
			}
			if err != nil {
				return err
			}
		}
		return nil
	}
}

// pinger times round trips. The end of one is the start of the next, so each
// is charged one look at the clock.
func pinger(j job, c conn) role {
	a, msg := newAudit(j.pattern(), 1), make([]byte, j.Size)
	return func(o order, m *meter) error {
		a.begin()
		for start := now(); a.sending > 0; m.ops++ {
			if j.Pause > 0 {
				time.Sleep(j.Pause)
				start = now()
			}
			a.write(msg, m.ops|lastIf(start >= o.Until))
			if err := c.send(msg); err != nil {
				return err
			}
			reply, err := c.receive()
			if err == nil {
				err = a.accept(reply)
			}
			if err != nil {
				return err
			}
			end := now()
			m.timed += end - start
			m.trips.add(end - start)
			start = end
		}
		return nil
	}
}

// mapFile maps size bytes of the named file, and makes the file if need be.
func mapFile(path string, size int) ([]byte, error) {
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	if err := f.Truncate(int64(size)); err != nil {
		return nil, err
	}
	return unix.Mmap(int(f.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
}
