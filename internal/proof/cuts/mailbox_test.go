//go:build faults && linux

package cuts

import (
	"errors"
	"io"
	"io/fs"
	"slices"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/mailbox"
)

// A ledger says what must come back after a cut. Messages have rising ids, in the order
// of their commits.
type ledger struct {
	cuts    int
	next    int   // the id of the next message
	owed    []int // are on the disk, and were not taken
	pending []int // were sent, and will be owed once they are flushed
	lent    int   // none from this on was ever taken on loan
	asked   int   // lent, once the head has moved
	settled int   // none before this may come again

	exists          bool // the object's name is on the disk
	sealing, sealed bool
}

func (g ledger) clone() ledger {
	g.owed, g.pending = slices.Clone(g.owed), slices.Clone(g.pending)
	return g
}

func (g *ledger) flush() { g.owed, g.pending, g.exists = append(g.owed, g.pending...), nil, true }

func (g *ledger) forgive(forgiven func(id int) bool) {
	g.owed, g.pending = slices.DeleteFunc(g.owed, forgiven), slices.DeleteFunc(g.pending, forgiven)
}

type (
	box      = mailbox.Mailbox[[]byte]
	delivery = mailbox.Delivery[[]byte]
)

// A boxKind is a scene for a mailbox.
type boxKind struct {
	durable, seals bool
	overwrites     int // at this capacity
	// racing has messages of one size in the log, and only senders that race with a sync.
	racing bool
	opts   []mailbox.Option
}

func (k boxKind) scene(name string) scene { return scene{name, k.work, k.audit, k.durable} }

func (k boxKind) open(l *life) *box {
	opts, capacity := append([]mailbox.Option{mailbox.Dir(l.dir), mailbox.Persistent()}, k.opts...), mailbox.Unbounded
	if k.durable {
		opts = append(opts, mailbox.Durable())
	}
	if k.overwrites > 0 {
		opts, capacity = append(opts, mailbox.Overwrite()), k.overwrites
	}
	m, err := mailbox.TryOpen[[]byte](objectName, mailbox.Dir(l.dir))
	if errors.Is(err, fs.ErrNotExist) && !l.ledger.exists {
		m, err = mailbox.Create[[]byte](objectName, capacity, opts...)
	}
	l.check(err)
	l.note(func(g *ledger) { g.exists = g.exists || k.durable })
	return m
}

// A user is one life's work on a mailbox.
type user struct {
	boxKind
	*life
	boxes [2]*box
	loans []*delivery
	taken []int // perhaps before their send returned
}

func (k boxKind) work(l *life) {
	k.withUser(l, func(u *user) {
		if k.racing {
			l.steps(2, u.sendTogether)
		} else {
			l.steps(40, u.step)
		}
	})
}

func (k boxKind) withUser(l *life, work func(*user)) {
	l.note(func(g *ledger) {
		g.pending = nil // they may be lost already, and so may a persistent mailbox's loans
		g.forgive(func(id int) bool { return !k.durable && id < g.lent })
	})
	u := &user{boxKind: k, life: l}
	for i := range u.boxes {
		u.boxes[i] = k.open(l)
		defer func() { u.boxes[i].Close() }()
	}
	work(u)
}

func (u *user) step() {
	m := u.boxes[u.rand.IntN(2)]
	switch n := u.rand.IntN(40); {
	case n < 9:
		u.check(u.send(m, 1))
	case n < 13:
		u.check(u.send(m, 2+u.rand.IntN(6)))
	case n < 18 && u.durable:
		u.sendTogether()
	case n < 18:
		u.flush()
	case n < 26:
		u.take(m)
	case n < 30:
		if d := u.borrow(m); d != nil {
			u.loans = append(u.loans, d)
		}
	case n < 35 && len(u.loans) > 0:
		i := u.rand.IntN(len(u.loans))
		if n < 33 {
			u.ack(u.loans[i])
		} else {
			u.check(u.loans[i].Requeue())
		}
		u.loans = slices.Delete(u.loans, i, i+1)
	case n < 37:
		for u.take(m) {
		}
	case n < 39:
		u.reopen()
	case u.seals:
		u.note(func(g *ledger) { g.sealing = true })
		u.check(m.Seal())
		u.note(func(g *ledger) { g.sealed = u.durable })
	}
}

func (u *user) send(m *box, n int) error {
	var ids []int
	var batch [][]byte
	u.note(func(g *ledger) {
		for range n {
			for u.racing && len(message(g.next)) > 32 {
				g.next++
			}
			ids, batch, g.next = append(ids, g.next), append(batch, message(g.next)), g.next+1
		}
		g.forgive(func(id int) bool { return u.overwrites > 0 && id < g.next-u.overwrites })
	})
	var err error
	switch {
	case n > 1:
		_, err = m.SendBatch(u.ctx, batch)
	case ids[0]%2 == 0:
		err = m.Send(u.ctx, batch[0])
	default:
		err = m.SendInPlace(u.ctx, len(batch[0]), func(p []byte) error { copy(p, batch[0]); return nil })
	}
	u.note(func(g *ledger) {
		if errors.Is(err, mailbox.ErrSealed) && g.sealing {
			err = nil
			return
		}
		g.pending = append(g.pending, ids...)
		g.forgive(func(id int) bool { return slices.Contains(u.taken, id) || u.overwrites > 0 && id < g.next-u.overwrites })
		if u.durable {
			g.flush()
		}
	})
	return err
}

// sendTogether has a second sender commit during the sync of the first, and perhaps a
// receiver take its message before that is synced.
func (u *user) sendTogether() { u.sendDuringSync(u.rand.IntN(2) == 0) }

func (u *user) sendDuringSync(drain bool) {
	second := make(chan error, 1)
	if u.ledger.sealing {
		return
	}
	var found any
	u.note(func(*ledger) {
		u.meanwhile = func() {
			defer func() { found = recover() }() // a violation must not unwind the library
			committed := make(chan struct{})
			u.note(func(*ledger) { u.committed = func() { close(committed) } })
			go func() { second <- u.send(u.boxes[1], 1) }()
			<-committed
			for drain && u.take(u.boxes[0]) {
			}
			u.pass(duringSync)
		}
	})
	err := u.send(u.boxes[0], 1)
	u.note(func(*ledger) {
		if u.meanwhile != nil { // the sync of an idle mailbox's timer served the send
			u.meanwhile = nil
			second <- nil
		}
	})
	if err = errors.Join(err, <-second); found != nil {
		panic(found)
	}
	u.check(err)
}

// borrow returns nil if the mailbox is empty.
func (u *user) borrow(m *box) *delivery {
	u.note(func(g *ledger) {
		queued := slices.Concat(g.owed, g.pending)
		if i := slices.IndexFunc(queued, func(id int) bool { return id >= g.lent }); i >= 0 {
			g.asked = queued[i] + 1
		}
	})
	for {
		d, err := m.TryAccept()
		if errors.Is(err, mailbox.ErrEmpty) || errors.Is(err, io.EOF) {
			return nil
		}
		if !errors.Is(err, mailbox.ErrCorrupt) || u.durable || u.ledger.cuts == 0 {
			u.check(err)
			return d
		}
	}
}

func (u *user) ack(d *delivery) {
	id, err := idOf(d.Value)
	u.check(err)
	u.note(func(g *ledger) {
		u.taken = append(u.taken, id)
		g.forgive(func(other int) bool { return other == id })
	})
	u.check(d.Ack())
}

func (u *user) take(m *box) bool {
	d := u.borrow(m)
	if d != nil {
		u.ack(d)
	}
	return d != nil
}

// reopen closes both handles, which puts what was taken on the disk.
func (u *user) reopen() {
	stats, err := u.boxes[0].Stats()
	u.check(errors.Join(err, u.boxes[0].Close(), u.boxes[1].Close()))
	if u.durable && stats.Len == 0 && len(u.loans) == 0 {
		u.note(func(g *ledger) { g.settled = g.next })
	}
	u.pass("closed")
	u.loans, u.boxes = nil, [2]*box{u.open(u.life), u.open(u.life)}
}

func (k boxKind) audit(l *life) {
	l.end()
	m, g := k.open(l), l.ledger
	defer m.Close()
	// Later sends go in behind the damage, if there is any, and across segments.
	later := []int{g.next, g.next + 1, g.next + 2}
	if k.overwrites > 0 {
		later = nil
	}
	for _, id := range later {
		if err := m.Send(l.ctx, message(id)); errors.Is(err, mailbox.ErrSealed) && g.sealing {
			later = nil
		} else {
			l.check(err)
			require.False(l, g.sealed, "the seal was lost")
		}
	}
	ids, losses := drain(l, m)
	require.IsIncreasing(l, append([]int{g.settled - 1}, ids...), "out of order, or settled before a Close")
	require.Subset(l, ids, later, "a later send was lost")
	if k.durable {
		require.Zero(l, losses)
	}
	g.forgive(func(id int) bool { return !k.durable && id < g.lent })
	require.Subset(l, ids, g.owed, "a message was lost")
	if err := m.Send(l.ctx, message(g.next+3)); !errors.Is(err, mailbox.ErrSealed) || !g.sealing {
		l.check(err)
		ids, losses = drain(l, m)
		require.Equal(l, []int{g.next + 3}, ids)
		require.Zero(l, losses, "a loss was reported again")
	}
}
