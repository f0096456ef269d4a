package wait

import (
	"container/list"
	"context"
	"time"

	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/sys"
)

// The goroutines of one handle that wait in one line for the same thing form a group.
// Only its leader has a record, so a line's scans cost as much as it has handles,
// however many goroutines wait. The others follow in this process's memory.
//
// Invariants:
//   - A follower takes its arrival number when it comes, like any waiter. A leader that
//     leaves gives its record that number, and wakes the follower to lead. So the
//     order across processes is the same as if each had a record.
//   - A follower needs to be told nothing else. Whatever would end its wait, but for
//     its own context, ends its leader's first.
//   - The record stays listed throughout, and a death leaves it stale as usual.

type groupKey struct {
	list List
	tag  uint64
}

type group struct {
	record    Record
	followers *list.List // of *follower, oldest first; nil until there is one
}

type follower struct {
	arrival uint64
	since   time.Duration
	leads   chan Record
}

// lineUp gives the waiter a record, at once or when its turn comes to lead. It
// returns with none if ctx ends first.
func (w *Waiter) lineUp(ctx context.Context) error {
	l, key := w.lines, groupKey{w.list, w.Tag}
	l.mu.Lock()
	g, ok := l.groups[key]
	if !ok {
		defer l.mu.Unlock()
		err := w.Join(Usual)
		if w.leads = err == nil; w.leads {
			l.groups[key] = group{record: w.record}
		}
		return err
	}
	if g.followers == nil {
		g.followers = list.New()
		l.groups[key] = g
	}
	f := &follower{l.arrive(Record{}, w.list), sys.Now(), make(chan Record, 1)}
	place := g.followers.PushBack(f)
	l.countFollower(g, key.list, 1)
	l.mu.Unlock()

	select {
	case w.record = <-f.leads:
	case <-ctx.Done():
		l.mu.Lock()
		defer l.mu.Unlock()
		if len(f.leads) == 0 {
			g.followers.Remove(place)
			l.countFollower(g, key.list, -1)
			return nil
		}
		w.record = <-f.leads
	}
	w.leads = true
	w.restartSpin()
	return nil
}

func (l *Lines) countFollower(g group, list List, change int) {
	g.record.cell.rank.Add(int64(change))
	l.line(list).followers.Add(int32(change))
}

// handOn gives a leader's record to its first follower, or ends the group and reports false.
func (w *Waiter) handOn() bool {
	l, key := w.lines, groupKey{w.list, w.Tag}
	l.mu.Lock()
	defer l.mu.Unlock()
	w.leads = false
	g := l.groups[key]
	if g.followers == nil || g.followers.Len() == 0 {
		delete(l.groups, key)
		return false
	}
	f, c := g.followers.Remove(g.followers.Front()).(*follower), g.record.cell
	l.countFollower(g, key.list, -1)
	place := uint64(Usual) | f.arrival
	_, passed, _ := l.neighbours(w.list, place)
	c.since.Store(int64(f.since))
	c.order.Store(place)
	old := c.state.Load()
	c.state.CompareAndSwap(old, old&^serialMask|(old+serialOne)&serialMask) // which the next in line depends on
	fault.Point("record.handed-on")
	f.leads <- g.record
	if passed.cell != c {
		if _, _, after := l.neighbours(w.list, place); after.cell != nil {
			l.Ring(after) // it watches the waiter that was passed, and must watch this process now
		}
	}
	return true
}
