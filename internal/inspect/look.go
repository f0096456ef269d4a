package inspect

import (
	"cmp"
	"maps"
	"slices"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/describe"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/wait"
)

// A looker asks the kernel about each process once, however many objects it uses.
type looker struct {
	root   names.Root
	living map[uint64]bool // by bell, like the next
	known  map[uint64]Process
}

func newLooker(root names.Root) *looker {
	return &looker{root, map[uint64]bool{}, map[uint64]Process{}}
}

// A user is the process behind a handle.
type user struct {
	Process
	bell uint64
}

// userOf returns the process behind a handle, if it is alive.
func (l *looker) userOf(b *block.Block, r block.Ref) (u user, alive bool) {
	u.bell = b.Peer(r)
	if _, asked := l.living[u.bell]; !asked && u.bell != 0 {
		// A handle that has just closed says nothing of its process.
		if alive := b.Living(l.root, r); alive || b.Attached(r) {
			l.living[u.bell] = alive
		}
	}
	if !l.living[u.bell] {
		return u, false
	}
	p, ok := l.known[u.bell]
	if pid, id := b.Who(r); !ok && pid != 0 {
		p = Process{pid, commandOf(pid), id}
		l.known[u.bell] = p
	} else if !ok {
		p.id = u.bell
	}
	u.Process = p
	return u, true
}

// describe asks the object's kind for a report, and puts processes in the place of its handles.
func (l *looker) describe(b *block.Block, o *Object) error {
	users := map[block.Ref]user{}
	report := describe.Report{Block: b, Lives: func(r block.Ref) bool {
		if _, known := users[r]; known {
			return true
		}
		u, alive := l.userOf(b, r)
		if alive {
			users[r] = u
		}
		return alive
	}}
	for r := range b.Refs {
		if !report.Lives(r) {
			continue
		}
		report.Handles = append(report.Handles, r)
		p := users[r].Process
		if !slices.Contains(o.Attached, p) {
			o.Attached = append(o.Attached, p)
		}
		if b.Role(r)&block.Owner != 0 && !slices.Contains(o.Owners, p) {
			o.Owners = append(o.Owners, p)
		}
	}
	if b.Gone() || b.Has(block.Owned) && len(o.Owners) == 0 {
		o.State = Dead
		return nil
	}
	for r := range wait.Records(b) {
		if _, alive := users[r.Ref()]; alive && r.Goroutines() > 0 {
			report.Waiters = append(report.Waiters, describe.Waiter{
				Ref: r.Ref(), List: r.List(), Tag: r.Tag(), Order: r.Order(), Since: r.Since(), Goroutines: r.Goroutines(),
			})
		}
	}
	slices.SortFunc(report.Waiters, func(a, b describe.Waiter) int { return cmp.Compare(a.Order, b.Order) })
	if err := report.Fill(); err != nil {
		return err
	}
	o.State, o.Details = report.Status, report.Details
	o.addHolders(report.Holds, users)
	o.addWaits(b, report.Waits, users)
	return nil
}

func (o *Object) addHolders(holds []describe.Hold, users map[block.Ref]user) {
	for _, hold := range holds {
		u := users[hold.Ref]
		if i := slices.IndexFunc(o.Holders, func(h Holder) bool { return h.Process == u.Process && h.Holds == hold.What }); i >= 0 {
			o.Holders[i].Count += hold.Count
		} else {
			o.Holders = append(o.Holders, Holder{u.Process, hold.What, hold.Count, u.bell})
		}
	}
}

func (o *Object) addWaits(b *block.Block, waits []*describe.Wait, users map[block.Ref]user) {
	converted := map[*describe.Wait]*waitFor{}
	var shares map[Process]int64
	for i, w := range waits {
		u := users[w.Ref]
		for range w.Goroutines {
			o.Waiters = append(o.Waiters, Waiter{u.Process, w.Wants, w.Count, max(o.at-b.OnOurClock(w.Ref, w.Since), 0).Seconds()})
		}
		if i == 0 || !maps.Equal(w.Shares, waits[i-1].Shares) {
			shares = map[Process]int64{}
			for r, n := range w.Shares {
				shares[users[r].Process] += n
			}
		}
		converted[w] = &waitFor{
			key:  waitKey{object: b.ID, who: u.Process, ref: w.Ref, since: w.Since, progress: w.Progress},
			step: Step{Process: u.Process, Kind: o.Kind, Object: o.Name, Relation: w.Relation},
			bell: u.bell, shares: shares, spare: w.Spare, ahead: converted[w.Ahead],
		}
		o.waits = append(o.waits, converted[w])
	}
}
