package sync

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/wait"
)

// Invariants:
//   - A procedure works on a private copy of the state and a private list of signals.
//     A commit stages the state, promotes the signalled, and raises the count of
//     commits. A death before that last store undoes all of it.
//   - A signal moves a record into the guard's line, marked with the number of the commit
//     that is to follow. If the signaller dies first, the next holder parks the record
//     again. A waiter trusts a signal only once it holds the guard itself.
//   - A process that is about to wait or hand over has its record before it commits.
//   - Whoever takes the guard gives it up again if a waiter of an earlier class is in
//     line. So under Hoare and Hansen nobody comes between a signal and its waiter.

// A Section is one procedure's stay inside a [Monitor]. It is good only until the
// procedure returns, and is for one goroutine.
type Section[T any] struct {
	// State is the procedure's copy of the monitor's value.
	State *T

	monitor *base
	ctx     context.Context
	inside  bool
	lost    error // why it is not inside, though the procedure runs
	last    bool  // under Hansen, it has signalled
	loaded  []byte
	signals []signal
}

type signal struct {
	condition uint64
	all       bool
	class     wait.Class
}

func conditionTag(name string) uint64 {
	sum := sha256.Sum256([]byte(name))
	return binary.LittleEndian.Uint64(sum[:])
}

// step runs one of the procedure's calls.
func (s *Section[T]) step(op string, call func() error) error {
	return s.monitor.do(context.Background(), op, func() error {
		switch {
		case s.lost != nil:
			return s.lost
		case !s.inside:
			return errs.Invalid("the procedure has returned")
		case s.last:
			return errs.Invalid("under Hansen, Signal is a procedure's last act")
		}
		return call()
	})
}

// resume gets inside, ends w, and loads the state.
func (s *Section[T]) resume(ctx context.Context, w *wait.Waiter) error {
	if err := s.admit(ctx, w); err != nil {
		w.Leave()
		return err
	}
	return s.load()
}

func (s *Section[T]) admit(ctx context.Context, w *wait.Waiter) error {
	o := s.monitor
	for {
		repair, err := o.guard.LockAs(ctx, w, nil)
		if err := o.unlessGone(err); err != nil {
			return err
		}
		if repair {
			o.guard.Demote(storeOf(o.h).commits.Load())
		}
		if (!w.Joined() || w.Record().List() != wait.Parked) && !s.isOutranked(w) {
			w.Pass()
			s.inside = true
			return nil
		}
		o.guard.Unlock()
		if !w.Joined() {
			if err := w.Wait(ctx); err != nil { // it ends up in line, behind that waiter
				return err
			}
		}
	}
}

// isOutranked reports whether a waiter of an earlier class must go before w.
func (s *Section[T]) isOutranked(w *wait.Waiter) bool {
	first, ok := s.monitor.h.Lines.First(wait.GuardLine(0))
	return ok && first.Order() < uint64(wait.Usual) && (!w.Joined() || first.Index() != w.Record().Index())
}

func (s *Section[T]) load() (err error) {
	h := s.monitor.h
	if s.loaded, err = storeOf(h).read(h); err != nil {
		return err
	}
	var landing codec.Landing[T]
	defer landing.Release()
	var fresh T
	if err := landing.Decode(&codec.Message{Data: append(landing.Buffer(&fresh), s.loaded...)}, &fresh); err != nil {
		return fmt.Errorf("%w: %w", ErrMismatch, err)
	}
	*s.State = fresh
	return nil
}

// commit makes the state and the signals count, and lets go of the guard. If enlist
// is set, it gives this process a record on the way.
func (s *Section[T]) commit(enlist func() error) error {
	o := s.monitor
	if s.State == nil {
		return errs.Invalid("State was set to nil")
	}
	packed, err := packState(*s.State)
	if err != nil {
		return err
	}
	st, changed := storeOf(o.h), !bytes.Equal(packed, s.loaded)
	if err := st.stage(o.h, packed, changed); err != nil {
		return err
	}
	committed := st.commits.Load()
	for _, sig := range s.signals {
		sig.promote(o, committed+1)
	}
	if enlist != nil {
		if err := enlist(); err != nil {
			o.guard.Demote(committed)
			return err
		}
	}
	st.commits.Store(committed + 1)
	fault.Point("monitor.committed")
	s.signals, s.inside = nil, false
	o.guard.Unlock()
	return nil
}

func (sig signal) promote(o *base, commit uint64) {
	if sig.all {
		for _, e := range allParked(o.h, sig.condition) {
			o.guard.Promote(e, sig.class, commit)
		}
		return
	}
	for {
		if e, found := nextParked(o.h, sig.condition); !found || o.guard.Promote(e, sig.class, commit) {
			return
		}
	}
}

// leave rolls back whatever was not committed.
func (s *Section[T]) leave() {
	if s.inside && s.monitor.h.Enter() == nil {
		s.monitor.guard.Unlock()
		s.monitor.h.Exit()
	}
	s.inside, s.lost = false, nil
}

// Wait commits, leaves the monitor until the named condition is signalled, enters
// again, and reloads *State. Under the default discipline, and after a Broadcast
// under any, test what you wait for in a loop.
//
// If the context given to Do ends, Wait gives its error, but still enters first.
// Only if the handle is closed, which gives fs.ErrClosed, does it return outside,
// and then nothing more commits. A signaller that dies before its commit wakes nobody.
func (s *Section[T]) Wait(condition string) error { return s.WaitPriority(condition, 0) }

// WaitPriority is Wait with a place in line: a signal goes to the lowest priority,
// and among equals to the earliest. Wait has priority 0.
func (s *Section[T]) WaitPriority(condition string, priority int) error {
	return s.step("wait in", func() error {
		if err := s.ctx.Err(); err != nil {
			return err
		}
		w := s.monitor.guard.Waiter(wait.Unfailing)
		w.Tag = conditionTag(condition)
		if err := s.commit(func() error { return w.Park(priority) }); err != nil {
			return err
		}
		signalled, err := s.awaitSignal(&w)
		if err != nil {
			w.Leave()
		} else {
			err = s.load()
		}
		if s.lost = err; err == nil && !signalled {
			return s.ctx.Err()
		}
		return err
	})
}

// undoCheck is how often a cancelled waiter that has been signalled looks whether
// the signal was rolled back.
const undoCheck = 400 * time.Millisecond

// awaitSignal gets inside again, with a signal or, after cancellation, without.
func (s *Section[T]) awaitSignal(w *wait.Waiter) (signalled bool, err error) {
	err = s.admit(s.ctx, w)
	for errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded) {
		if w.Unpark() {
			return false, s.admit(context.Background(), w)
		}
		ctx, cancel := context.WithTimeout(context.Background(), undoCheck)
		err = s.admit(ctx, w)
		cancel()
	}
	return true, err
}

// Signal wakes one live waiter on the named condition, if there is one.
//
// By default the waiter joins the line to enter once this procedure commits. Under
// [Hansen] it enters next, and any later call on s gives fs.ErrInvalid. Under [Hoare],
// Signal commits, lets the waiter run until it leaves, waits or dies, and reloads
// *State; that wait cannot be cancelled, and Close ends it with fs.ErrClosed.
func (s *Section[T]) Signal(condition string) error {
	return s.step("signal in", func() error {
		sig := signal{condition: conditionTag(condition), class: wait.Next}
		switch discipline(s.monitor.h.Count) {
		case hoare:
			return s.handOver(sig)
		case hansen:
			s.last = true
		default:
			sig.class = wait.Usual
		}
		s.signals = append(s.signals, sig)
		return nil
	})
}

func (s *Section[T]) handOver(sig signal) error {
	if _, waiting := nextParked(s.monitor.h, sig.condition); !waiting {
		return nil
	}
	earlier := s.signals
	s.signals = append(s.signals, sig)
	w := s.monitor.guard.Waiter(wait.Unfailing)
	if err := s.commit(func() error { return w.Join(wait.Urgent) }); err != nil {
		s.signals = earlier
		return err
	}
	s.lost = s.resume(context.Background(), &w)
	return s.lost
}

// Broadcast wakes every waiter on the named condition. They join the line to enter
// once this procedure commits.
func (s *Section[T]) Broadcast(condition string) error {
	return s.step("broadcast in", func() error {
		s.signals = append(s.signals, signal{conditionTag(condition), true, wait.Usual})
		return nil
	})
}
