package topic

import (
	"errors"
	"runtime/debug"
)

// The head may pass a lossy subscriber at any moment, and then what it reads may be anything.
// So it reads first, and then checks that the head has not. That would starve it of messages
// that take as long to read as to publish, so it pins those.

const (
	// smallMessage is the size up to which a message is read without a pin.
	smallMessage = 4096
	// stride is how many messages are skipped between two checks. A long skip would always be overrun.
	stride = 64
)

var (
	errOverrun  = errors.New("a publisher overran the subscriber")
	errNoneKept = errors.New("no message is kept")
)

// unguarded runs read, which needs the message with the given number and later ones. It gives
// errOverrun if the head has passed that by the end.
func (s *Subscription) unguarded(number uint64, read func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true)) // space that was given back faults on a full tmpfs
	defer func() {
		s.place.count.Add(0) // so that the reads are done before the next
		if s.log.Head.Load().Count() > number {
			_ = recover()
			err = errOverrun
		}
	}()
	return read()
}

// catchUp moves on to the last n messages, or to the head. It gives errNoneKept if that is
// the tail, as when a publisher has dropped every message to make room for its own.
func (s *Subscription) catchUp(n uint64) error {
	for {
		if s.log.Head.Load().Count() > s.at.Count {
			_, s.at = s.log.Head.Snapshot()
		}
		tail := s.log.Tail.Load().Count()
		oldest := lastOf(tail, n)
		if s.at.Count < oldest {
			next := s.at
			err := s.unguarded(s.at.Count, func() error { return s.skipTo(&s.reader, &next, min(oldest, next.Count+stride)) })
			if err == nil {
				s.at = next
			} else if !errors.Is(err, errOverrun) {
				return err
			}
		}
		if s.at.Count >= tail {
			return errNoneKept
		} else if s.at.Count >= oldest {
			return nil
		}
	}
}

// readLossy is read for the first of the last capacity messages.
func (s *Subscription) readLossy(r *Receipt) error {
	if err := s.catchUp(uint64(s.Handle.Count)); err != nil {
		return err
	}
	at, memory := s.at, r.Data
	err := s.unguarded(at.Count, func() (err error) {
		if size := s.log.SizeAt(at); size > smallMessage || s.showsBuffer(r) {
			r.pin, err = s.pin(&at, size)
			return err
		}
		return s.read(&at, r)
	})
	if errors.Is(err, errOverrun) {
		r.Data = memory
		return err
	}
	if s.at = at; r.pin != nil {
		return s.read(&s.at, r)
	}
	return err
}
