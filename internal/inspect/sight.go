package inspect

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/pipepost/pipepost/internal/control"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/queue"
	"github.com/pipepost/pipepost/internal/words"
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

// A sight is one look at one object.
type sight struct {
	*looker
	*control.Block
	o *Object

	users   map[control.Ref]user // the live handles, as first seen
	refs    []control.Ref        // their order
	entries []entry              // in the order of their lines
}

type user struct {
	Process
	bell uint64
}

// An entry is a copy of a waiter's record, which may be used again at any time.
type entry struct {
	control.Entry
	order, tag uint64
	since      int64
}

func (s *sight) gather() {
	s.users = map[control.Ref]user{}
	for r := range s.Refs {
		bell := s.Peer(r)
		if _, asked := s.living[bell]; !asked && bell != 0 {
			// A handle that has just closed says nothing of its process.
			if alive := s.Living(s.root, r); alive || s.Attached(r) {
				s.living[bell] = alive
			}
		}
		if s.living[bell] {
			s.users[r], s.refs = user{s.identify(r, bell), bell}, append(s.refs, r)
		}
	}
	for e := range s.Entries {
		if e.Waits() && s.lives(e.Ref()) {
			s.entries = append(s.entries, entry{e, e.Order(), e.Tag(), int64(e.Since())})
		}
	}
	slices.SortFunc(s.entries, func(a, b entry) int { return cmp.Compare(a.order, b.order) })
}

func (s *sight) identify(r control.Ref, bell uint64) Process {
	if p, ok := s.known[bell]; ok {
		return p
	}
	pid, id := s.Who(r)
	if pid == 0 {
		return Process{id: bell}
	}
	s.known[bell] = Process{pid, commandOf(pid), id}
	return s.known[bell]
}

func (s *sight) lives(r control.Ref) bool { return s.users[r].bell != 0 }

func (s *sight) describe() error {
	o := s.o
	o.Perm = fmt.Sprintf("%04o", uint32(s.Perm))
	s.gather()
	for _, r := range s.refs {
		p := s.users[r].Process
		if !slices.Contains(o.Attached, p) {
			o.Attached = append(o.Attached, p)
		}
		if s.Role(r)&control.Owner != 0 && !slices.Contains(o.Owners, p) {
			o.Owners = append(o.Owners, p)
		}
	}
	if s.Gone() || s.Has(control.Owned) && len(o.Owners) == 0 {
		o.State = Dead
		return nil
	}
	switch s.Kind {
	case control.Mailbox:
		return s.mailbox()
	case control.Mutex, control.Monitor:
		s.mutex()
	case control.RWMutex:
		s.rwmutex()
	case control.Semaphore:
		s.semaphore()
	case control.Barrier:
		s.barrier()
	case control.Event:
		o.State = pick(words.Flag(s.State().Load()).IsSet(), "set", "clear")
		s.waiting(control.Aside, "event")
	case control.Cond:
		s.waiting(control.Parked, "signal")
		o.State = pick(len(o.Waiters) > 0, "awaited", "idle")
	default:
		o.State = "open"
	}
	return nil
}

func pick(condition bool, yes, no string) string {
	if condition {
		return yes
	}
	return no
}

func (s *sight) hold(r control.Ref, what string, n int64) {
	if !s.lives(r) || n == 0 {
		return
	}
	u := s.users[r]
	if i := slices.IndexFunc(s.o.Holders, func(h Holder) bool { return h.Process == u.Process && h.Holds == what }); i >= 0 {
		s.o.Holders[i].Count += n
	} else {
		s.o.Holders = append(s.o.Holders, Holder{u.Process, what, n, u.bell})
	}
}

// shares returns how much each holder has.
func (s *sight) shares() map[Process]int64 {
	shares := map[Process]int64{}
	for _, h := range s.o.Holders {
		shares[h.Process] += h.Count
	}
	return shares
}

// await records a waiter. Its wait depends on nobody until the caller says so.
func (s *sight) await(e entry, wants string, n int64) *wait {
	u := s.users[e.Ref()]
	s.o.Waiters = append(s.o.Waiters, Waiter{u.Process, wants, n, max(s.o.at.Seconds()-float64(e.since)/1e9, 0)})
	w := &wait{
		key:  waitKey{object: s.ID, who: u.Process, ref: e.Ref(), since: e.since},
		bell: u.bell,
		step: Step{Process: u.Process, Kind: s.o.Kind, Object: s.o.Name, Relation: HeldBy},
	}
	s.o.waits = append(s.o.waits, w)
	return w
}

func (s *sight) on(l control.List) []entry {
	return slices.DeleteFunc(slices.Clone(s.entries), func(e entry) bool { return e.List() != l })
}

func (s *sight) waiting(l control.List, wants string) (waits []*wait) {
	for _, e := range s.on(l) {
		waits = append(waits, s.await(e, wants, 1))
	}
	return waits
}

func lockState(held, abandoned bool) string {
	return pick(held, "locked", pick(abandoned, "abandoned", "free"))
}

func (s *sight) mutex() {
	holder, abandoned := s.GuardState(0)
	s.hold(holder, "lock", 1)
	abandoned = abandoned || holder != 0 && s.guardStill(holder)
	s.o.State = lockState(s.lives(holder), abandoned && s.Kind == control.Mutex)
	shares := s.shares()
	for _, w := range s.waiting(control.GuardLine(0), "lock") {
		w.shares = shares
	}
	s.waiting(control.Parked, "signal")
}

// guardStill tells a holder that died from one that came after the handles were listed.
func (s *sight) guardStill(holder control.Ref) bool {
	alive := s.Living(s.root, holder)
	now, _ := s.GuardState(0)
	return !alive && now == holder
}

func (s *sight) rwmutex() {
	writer := words.Writer(s.State().Load())
	s.hold(writer.Ref(), "lock", 1)
	for _, r := range s.refs {
		s.hold(r, "read lock", int64(s.Held(r)))
	}
	s.o.State = lockState(s.lives(writer.Ref()), writer&words.WriterDied != 0 || writer.Ref() != 0 && s.guardStill(writer.Ref()))
	if !s.lives(writer.Ref()) && len(s.o.Holders) > 0 {
		s.o.State = "shared"
	}
	shares := s.shares()
	var draining *wait
	for _, draining = range s.waiting(control.Takers, "lock") {
		draining.shares = shares
	}
	for _, e := range s.on(control.GuardLine(0)) {
		w := s.await(e, pick(e.tag == words.Shared, "read lock", "lock"), 1)
		if w.ahead = draining; s.lives(writer.Ref()) {
			w.shares = shares
		}
	}
}

func (s *sight) semaphore() {
	pool := words.Permits(s.State().Load()).Pool()
	free := pool
	for _, r := range s.refs {
		n := int64(s.Held(r))
		s.hold(r, "permit", n)
		free -= n
	}
	s.o.Semaphore = &Semaphore{pool, max(free, 0)}
	s.o.State = pick(free > 0, "available", "exhausted")
	shares := s.shares()
	var ahead *wait
	for _, e := range s.on(control.Takers) {
		w := s.await(e, "permit", int64(e.tag))
		w.shares, w.spare, w.ahead = shares, pool-int64(e.tag), ahead
		ahead = w
	}
}

func (s *sight) barrier() {
	round := words.Round(s.State().Load())
	s.o.Barrier = &Barrier{s.Count, round.Arrived()}
	s.o.State = pick(round&words.Broken != 0, "broken", "open")
	arrived := map[control.Ref]bool{}
	for _, e := range s.on(control.Takers) {
		arrived[e.Ref()] = true
	}
	absent, spare := map[Process]int64{}, int64(round.Arrived())-s.Count
	for _, r := range s.refs {
		if s.Role(r)&control.Party != 0 && !arrived[r] {
			absent[s.users[r].Process]++
			spare++
		}
	}
	for _, e := range s.on(control.Takers) {
		if w := s.await(e, "round", 1); e.tag == round.Number() && round&words.Broken == 0 {
			w.shares, w.spare, w.step.Relation = absent, spare, Missing
		}
	}
}

func (s *sight) mailbox() error {
	st, err := queue.Measure(s.Block, func(r control.Ref) bool { return s.lives(r) || s.Living(s.root, r) })
	if err != nil {
		return err
	}
	s.o.Mailbox = &Mailbox{
		Depth: st.Len, Capacity: s.Count, Bytes: st.Bytes, Sent: st.Sent, Received: st.Received, Dropped: st.Dropped,
		Sealed: st.Sealed, Persistent: !s.Has(control.Owned), Overwrite: s.Has(control.Overwrite),
		MaxSize: s.MaxSize, MaxBytes: s.MaxBytes,
	}
	s.o.State = pick(st.Sealed, "sealed", "open")
	for _, r := range st.Borrowers {
		s.hold(r, "message", 1)
	}
	receivers := append(s.waiting(control.Takers, "message"), s.waiting(control.GuardLine(queue.HeadGuard), "message")...)
	senders := append(s.waiting(control.Givers, "room"), s.waiting(control.GuardLine(queue.TailGuard), "room")...)
	for _, e := range s.on(control.Aside) {
		if !queue.IsCaller(e.Entry) {
			continue
		}
		// A call that has been taken is being worked on.
		if w := s.await(e, "reply", 1); len(st.Borrowers) == 0 {
			senders = append(senders, w)
		}
	}
	if len(receivers) > 0 {
		return nil
	}
	owners := map[Process]int64{}
	for _, p := range s.o.Owners {
		owners[p] = 1
	}
	for _, w := range senders {
		w.shares, w.spare, w.step.Relation = owners, int64(len(owners)-1), OwnedBy
		w.key.progress = st.Received
	}
	return nil
}
