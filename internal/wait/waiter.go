package wait

import (
	"context"
	"io/fs"
	"sync/atomic"
	"time"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/peer"
)

// A Patience says how long a call waits.
type Patience uint8

const (
	// Patient waits until its context ends.
	Patient Patience = iota
	// Unfailing is Patient for a wait that must not fail for want of descriptors or
	// space. It polls instead.
	Unfailing
	// Brief is for a call that must not wait for the object's state to change. It waits
	// for a process that is in its way, and gives errs.Busy after BriefTime.
	Brief
	// Instant gives errs.Busy rather than wait at all.
	Instant
)

// BriefTime is how long a Brief call waits.
const BriefTime = 10 * time.Millisecond

// Tries reports whether p is Brief or Instant.
func (p Patience) Tries() bool { return p >= Brief }

// A Waiter is one goroutine's wait for an object. It is used like this:
//
//	w := lines.Waiter(list, patience)
//	defer w.Leave()
//	for {
//		turn, err := w.Look(ctx)
//		// If it is its turn: load the words that matter, and try.
//		// On failure: w.Expect those words, and w.Watch who must act.
//		err = w.Wait(ctx)
//	}
//
// The first rounds only spin. Then it joins its list, and after one more look
// it sleeps.
type Waiter struct {
	// Tag is shown in the record, and must be set before the first Wait.
	Tag uint64
	// Outlives keeps the wait going when the object is gone.
	Outlives bool
	Patience Patience

	lines  *Lines
	list   List
	record Record // once joined
	leads  bool   // a group
	parked bool   // its record was taken for a condition
	turn   bool

	preferred []*Waiter // in a Select

	stamps  [6]peer.Stamp
	nstamps int
	refs    [2]block.Ref
	nrefs   int
	more    []block.Ref

	spinState
	slept  bool
	giveUp time.Duration
}

// Waiter returns a waiter for a line, or for Unordered.
func (l *Lines) Waiter(list List, p Patience) Waiter {
	return Waiter{lines: l, list: list, Patience: p}
}

// Joined reports whether the waiter has a record, and so may sleep next.
func (w *Waiter) Joined() bool { return w.record.cell != nil }

// Join takes a record now, in the given class.
func (w *Waiter) Join(class Class) (err error) {
	if w.record, err = w.lines.newRecord(w.list, class, w.Tag, 0); err == nil && w.list.isLine() {
		w.lines.line(w.list).oldest.CompareAndSwap(0, w.record.cell.since.Load())
		fault.Point("line.joined")
	}
	return err
}

// Record returns the waiter's record as it is now. The waiter must have joined.
func (w *Waiter) Record() Record {
	w.record = w.record.now()
	return w.record
}

// Look begins a round. It reports whether the waiter may try, or why it must
// give up.
func (w *Waiter) Look(ctx context.Context) (turn bool, err error) {
	l := w.lines
	life := l.slot.Life()
	switch {
	case l.Closed():
		return false, fs.ErrClosed
	case life.Gone() && !w.Outlives:
		return false, errs.Gone
	case ctx.Err() != nil:
		return false, ctx.Err()
	}
	w.nstamps, w.nrefs, w.more = 0, 0, w.more[:0]
	w.Expect(&l.closed, 0)
	w.Expect(l.slot.LifeWord(), uint64(life))
	w.turn = w.findTurn()
	return w.turn, nil
}

func (w *Waiter) findTurn() bool {
	l := w.lines
	if !w.Joined() {
		return !w.list.isLine() || l.MayPass(w.list)
	}
	r := w.Record()
	if r.List() != w.list {
		w.Expect(&r.cell.state, r.seen)
		return false
	}
	if !w.list.isLine() {
		return true
	}
	place := r.Order()
	if _, before, _ := l.neighbours(w.list, place); before.cell != nil {
		w.Expect(&before.cell.state, before.seen)
		w.Watch(before.Ref())
		if r.cell.mark.Load() != 0 { // a signal that is undone and made again can put it first
			w.Expect(&r.cell.order, place)
		}
		return false
	}
	if oldest := &l.line(w.list).oldest; oldest.Load() == 0 || oldest.Load() != r.cell.since.Load() && !l.relaxed[w.list] {
		oldest.Store(l.waitingSince(r))
	}
	return true
}

// Expect ends the next Wait when the word no longer has the value seen.
func (w *Waiter) Expect(word *atomic.Uint64, seen uint64) {
	w.stamps[w.nstamps] = peer.Stamp{Word: word, Seen: seen}
	w.nstamps++
}

// Watch ends the next sleep when r closes or dies. By then, or at the next
// round's sleep, r has been made stale.
func (w *Waiter) Watch(r block.Ref) {
	switch {
	case r == 0 || !w.Joined() || r == w.lines.slot.Ref:
	case w.nrefs < len(w.refs):
		w.refs[w.nrefs] = r
		w.nrefs++
	default:
		w.more = append(w.more, r)
	}
}

// Leave ends the wait, and wakes the next in line.
func (w *Waiter) Leave() { w.leave(true) }

// Pass ends the wait for a caller that took all there was. If that may not be
// so, the caller must look, and Wake the line, after it.
func (w *Waiter) Pass() { w.leave(false) }

// Noticed reports whether others depend on how the waiter leaves. If not, Leave
// and Pass do nothing.
func (w *Waiter) Noticed() bool { return w.Joined() || w.disarmed }

func (w *Waiter) leave(ring bool) {
	w.rearm(ring)
	if !w.Joined() {
		return
	}
	place := w.record.Order()
	if !w.leads || !w.handOn() {
		for !w.Record().Free() { // another has just moved it
		}
		fault.Point("record.freed")
	}
	if w.record.List().isLine() {
		w.lines.left(w.list, place, ring)
	}
	w.forget()
}

func (w *Waiter) forget() {
	if w.record = (Record{}); !w.list.isLine() || w.parked {
		w.lines.nextFit.Freed()
	}
	w.parked = false
}
