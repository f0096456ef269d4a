package wait

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/peer"
	"github.com/pipepost/pipepost/internal/sys"
)

// unfailingPoll is how often an Unfailing waiter looks, when it cannot sleep.
const unfailingPoll = 50 * time.Millisecond

// Wait ends a round. It returns when something that the waiter depends on may
// have changed; the next Look reports cancellation and Close.
func (w *Waiter) Wait(ctx context.Context) error {
	err := Any(ctx, w)
	if err != nil && w.Patience == Unfailing {
		time.Sleep(unfailingPoll)
		return nil
	}
	return err
}

// Any is Wait for several waiters, on any objects, at once. It has the first one's patience.
func Any(ctx context.Context, ws ...*Waiter) error {
	lead := ws[0]
	if lead.Patience == Instant {
		return errs.Busy
	}
	if lead.Patience == Brief {
		if now := sys.Now(); lead.giveUp == 0 {
			lead.giveUp = now + BriefTime
		} else if now > lead.giveUp && lead.Joined() && lead.slept {
			return lead.stillBusy()
		}
	}
	if spin(ws) {
		return nil
	}
	joined := true
	for _, w := range ws {
		if w.disarmed {
			missed := w.missed
			if w.rearm(false); missed || peer.Changed(w.stamps[:w.nstamps]) {
				w.lines.Wake(w.list)
			}
		}
		if w.Joined() {
			continue
		}
		if len(ws) == 1 && w.list.isLine() && !w.Patience.Tries() {
			return w.lineUp(ctx)
		}
		if err := w.Join(Usual); err != nil {
			return err
		}
		joined = false
	}
	if !joined {
		return nil // its place, and whom to watch, are found by the next look
	}
	if lead.Patience == Brief {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, lead.giveUp-sys.Now())
		defer cancel()
	}
	return sleep(ctx, ws)
}

// stillBusy ends a brief wait, unless it was for a process that has died. On a
// busy machine, news of a death can take longer than BriefTime.
func (w *Waiter) stillBusy() error {
	if slices.ContainsFunc(slices.Concat(w.refs[:w.nrefs], w.more), func(r block.Ref) bool { return !w.lines.slot.Alive(r) }) {
		return nil
	}
	return errs.Busy
}

// sleep takes one sleeper for each bell that the waiters have among them.
func sleep(ctx context.Context, ws []*Waiter) error {
	sleepers := make([]*peer.Sleeper, 0, 2)
	defer func() {
		for _, w := range ws {
			storeIfChanged(&w.record.cell.alarm, 0)
		}
		for _, s := range sleepers {
			s.Release()
		}
	}()
	for _, w := range ws {
		bell := w.lines.slot.Bell
		i := slices.IndexFunc(sleepers, func(s *peer.Sleeper) bool { return s.Bell == bell })
		if i < 0 {
			i, sleepers = len(sleepers), append(sleepers, bell.NewSleeper())
		}
		if ok, err := w.arm(sleepers[i]); !ok {
			return err
		}
	}
	if len(sleepers) == 1 {
		sleepers[0].Sleep(ctx)
	} else {
		sleepInAll(ctx, sleepers)
	}
	ws[0].slept = true
	ws[0].restartSpin()
	return nil
}

// sleepInAll needs a goroutine for each bell, since one can read only one.
func sleepInAll(ctx context.Context, sleepers []*peer.Sleeper) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var all sync.WaitGroup
	for _, s := range sleepers {
		all.Go(func() {
			s.Sleep(ctx)
			cancel()
		})
	}
	all.Wait()
}

// arm ties the waiter to a sleeper. It reports false if a handle that the
// waiter watches has ended already.
func (w *Waiter) arm(s *peer.Sleeper) (ok bool, err error) {
	slot := w.lines.slot
	s.Depend(w.stamps[:w.nstamps]...)
	for _, refs := range [][]block.Ref{w.refs[:w.nrefs], w.more} {
		for _, r := range refs {
			word := slot.SlotWord(r)
			seen, id := word.Load(), slot.Peer(r)
			if id == 0 {
				return false, nil
			}
			if alive, err := s.Watch(id); err != nil {
				return false, err
			} else if !alive {
				slot.Free(r)
				return false, nil
			}
			s.Depend(peer.Stamp{Word: word, Seen: seen})
		}
	}
	w.record.cell.alarm.Store(uint64(s.Number)<<peer.IDBits | slot.Bell.ID)
	if w.turn && w.list.isLine() {
		w.lines.line(w.list).armed.Store(1)
	}
	fault.Point("record.armed")
	return true, nil
}
