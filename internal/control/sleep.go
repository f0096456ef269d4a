package control

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/peer"
	"github.com/pipepost/pipepost/internal/sys"
)

// Wait ends a round. It returns when something that the waiter depends on may
// have changed; the next Look reports cancellation and Close.
func (w *Waiter) Wait(ctx context.Context) error {
	err := WaitAny(ctx, w)
	if _, ok := ctx.(dogged); ok && err != nil {
		time.Sleep(doggedPoll)
		return nil
	}
	return err
}

type dogged struct{ context.Context }

const doggedPoll = 50 * time.Millisecond

// Dogged returns ctx for a wait that must not fail for want of descriptors or
// space. Such a wait polls instead.
func Dogged(ctx context.Context) context.Context { return dogged{ctx} }

// Doggedly is Dogged for a wait that cannot be cancelled either.
var Doggedly = Dogged(context.Background())

// WaitAny is Wait for several waiters, on any objects, at once.
func WaitAny(ctx context.Context, ws ...*Waiter) error {
	lead := ws[0]
	if ctx == Instantly {
		return errs.Busy
	}
	if ctx == Briefly {
		if now := sys.Now(); lead.giveUp == 0 {
			lead.giveUp = now + Patience
		} else if now > lead.giveUp && lead.Joined() && lead.slept {
			return lead.stillBusy()
		}
	}
	if spin(ws) {
		return nil
	}
	joined := true
	for _, w := range ws {
		if w.covering {
			missed := w.missed
			if w.uncover(false); missed || peer.Changed(w.stamps[:w.nstamps]) {
				w.h.Wake(w.list)
			}
		}
		if !w.Joined() {
			if err := w.Join(Usual); err != nil {
				return err
			}
			joined = false
		}
	}
	if !joined {
		return nil // its place, and whom to watch, are found by the next look
	}
	if ctx == Briefly {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(context.Background(), lead.giveUp-sys.Now())
		defer cancel()
	}
	return sleep(ctx, ws)
}

// stillBusy ends a brief wait, unless it was for a process that has died. On a
// busy machine, news of a death can take longer than Patience.
func (w *Waiter) stillBusy() error {
	if slices.ContainsFunc(slices.Concat(w.refs[:w.nrefs], w.more), func(r Ref) bool { return !w.h.Alive(r) }) {
		return nil
	}
	return errs.Busy
}

// A bed is the sleeper that stands for some waiters at one bell.
type bed struct {
	bell    *peer.Bell
	sleeper *peer.Sleeper
}

func sleep(ctx context.Context, ws []*Waiter) error {
	beds := make([]bed, 0, 2)
	defer func() {
		for _, w := range ws {
			w.entry.alarm.Store(0)
		}
		for _, b := range beds {
			b.sleeper.Release()
		}
	}()
	for _, w := range ws {
		i := slices.IndexFunc(beds, func(b bed) bool { return b.bell == w.h.Bell })
		if i < 0 {
			i, beds = len(beds), append(beds, bed{w.h.Bell, w.h.Bell.NewSleeper()})
		}
		if ok, err := w.arm(beds[i].sleeper); !ok {
			return err
		}
	}
	if len(beds) == 1 {
		beds[0].sleeper.Follows = len(ws) == 1 && ws[0].follows
		beds[0].sleeper.Sleep(ctx)
	} else {
		sleepInAll(ctx, beds)
	}
	ws[0].spun, ws[0].spinUntil, ws[0].slept = false, 0, true
	return nil
}

// sleepInAll needs a goroutine for each bell, since one can read only one.
func sleepInAll(ctx context.Context, beds []bed) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var all sync.WaitGroup
	for _, b := range beds {
		all.Go(func() {
			b.sleeper.Sleep(ctx)
			cancel()
		})
	}
	all.Wait()
}

// arm ties the waiter to a sleeper. It reports false if a handle that the
// waiter watches has ended already.
func (w *Waiter) arm(s *peer.Sleeper) (ok bool, err error) {
	h := w.h
	s.Depend(w.stamps[:w.nstamps]...)
	for _, refs := range [][]Ref{w.refs[:w.nrefs], w.more} {
		for _, r := range refs {
			id := h.Peer(r)
			if id == 0 {
				return false, nil
			}
			if alive, err := s.Watch(id); err != nil {
				return false, err
			} else if !alive {
				h.free(r)
				return false, nil
			}
			s.Depend(peer.Stamp{Word: &h.slot(r).word, Seen: r.tag() | id})
		}
	}
	w.entry.alarm.Store(uint64(s.Number)<<peer.IDBits | h.Bell.ID)
	if w.turn && w.list.ordered() {
		h.line(w.list).armed.Store(1)
	}
	fault.Point("record.armed")
	return true, nil
}
