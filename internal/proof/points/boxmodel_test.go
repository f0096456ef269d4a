//go:build faults

package points

import (
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/proof/storm/audit"
	"github.com/pipepost/pipepost/internal/queue"
	"github.com/pipepost/pipepost/internal/spool"
	"github.com/pipepost/pipepost/internal/sys"
	"github.com/pipepost/pipepost/internal/wait"
	"github.com/pipepost/pipepost/mailbox"
)

func (b box) model(s *stage) model {
	return &boxModel{box: b, ledger: newLedger(s), loans: map[string][]int{}}
}

type boxModel struct {
	box
	*ledger
	ticket string
	loans  map[string][]int // oldest first
}

func (m *boxModel) begin(o *op) bool {
	switch o.Verb {
	case "claim":
		o.request.Text = m.ticket
		return m.ticket != ""
	case "send":
		if o.Count == 1 { // a batch goes to the back of the line after each part
			o.line = "senders"
		}
	case "receive", "accept":
		o.line = "receivers"
	case "reply", "requeue", "outwait":
		if len(m.loans[o.who]) == 0 {
			return false
		}
		if o.About = m.loans[o.who][0]; !o.is("outwait") {
			m.loans[o.who] = m.loans[o.who][1:]
		}
		return !o.is("outwait") || m.sender(o.About).is("call")
	case "close":
		m.gone(o.who)
	}
	return true
}

func (m *boxModel) excuses(o *op) bool {
	_, seals := m.tally("seal")
	_, moves := m.tally("cede", "bequeath")
	switch {
	case o.gave(mailbox.ErrGone, fs.ErrNotExist):
		return m.hasEnded(objectName) || o.is("claim") || m.stopped && o.is("open")
	case o.gave(mailbox.ErrSealed, io.EOF):
		return seals > 0
	case o.gave(mailbox.ErrNotOwner):
		return moves > 0 || o.who == prober
	case o.gave(mailbox.ErrFull, mailbox.ErrEmpty):
		return m.stopped && o.is("try-send", "try-receive")
	}
	return o.is("call") && o.gave(mailbox.ErrPeerDied, mailbox.ErrNoReply) // the ledger looks closer
}

func (m *boxModel) end(o *op) {
	m.record(o)
	switch {
	case o.is("share", "cede"):
		m.ticket = o.result.Text
	case o.is("accept") && o.ok():
		m.loans[o.who] = append(m.loans[o.who], o.IDs...)
	case o.is("drain") && m.overwrite:
		returned, _ := m.tally("accept")
		require.LessOrEqual(m, len(o.IDs), m.capacity+returned+m.doubts("accept"), "more messages waited than the capacity")
	}
}

func (m *boxModel) gone(who string) {
	for _, id := range m.loans[who] {
		m.returns[id]++
	}
	delete(m.loans, who)
}

func (m *boxModel) onLoan(id int) bool {
	for _, ids := range m.loans {
		if slices.Contains(ids, id) {
			return true
		}
	}
	return false
}

func (m *boxModel) unrest(v sight) error {
	var st queue.Stats
	if !v.ended() {
		var err error
		if st, err = queue.Measure(v.Block, v.living); err != nil {
			return err
		}
	}
	for _, o := range m.all(func(o *op) bool { return o.ended == 0 }) {
		if !m.mustWait(o, v, st) {
			return fmt.Errorf("%v still waits, with %+v", o, st)
		}
	}
	return nil
}

func (m *boxModel) mustWait(o *op, v sight, st queue.Stats) bool {
	id := o.ID * perRequest
	// At capacity 0, Len leaves out what a receiver took and died before it read.
	queued := st.Len > 0 || st.Bytes > 0
	switch {
	case o.is("outwait"):
		return m.sender(o.About).ended == 0
	case o.is("call") && len(m.takers[id]) > 0:
		return m.onLoan(id)
	case v.ended():
		return false
	case o.is("call"):
		return queued || m.capacity == mailbox.Rendezvous && m.inLine(v) > 0
	case o.is("send"):
		return m.capacity != mailbox.Unbounded && !m.overwrite && !st.Sealed && st.Len >= m.capacity && m.inLine(v) >= len(m.pending("send"))
	case o.is("receive", "accept"):
		pid := os.Getpid()
		if child := m.actors[o.who].child; child != nil {
			pid = child.PID()
		}
		return !queued && m.inLine(v) == 0 && (!st.Sealed || len(st.Borrowers) > 0) &&
			(m.lane.isStored() || slices.Contains(v.owners(), pid)) &&
			v.waiting(wait.Takers) == len(m.pending("receive", "accept")) &&
			len(slices.DeleteFunc(m.missing(), m.onLoan)) <= m.mayLose(st.Dropped)
	}
	return false
}

// inLine counts the senders that wait for their turn.
func (m *boxModel) inLine(v sight) int {
	if m.capacity == mailbox.Rendezvous {
		return v.waiting(wait.Givers, wait.GuardLine(queue.TailGuard))
	}
	return v.waiting(wait.Givers)
}

// mayLose returns how many messages may be missing: one for each receive that was
// killed, and those that were overwritten.
func (m *boxModel) mayLose(dropped uint64) int {
	if m.overwrite {
		// A receiver that dies while it drops a returned loan does not count it.
		return m.doubts("receive", "send") + int(dropped)
	}
	return m.doubts("receive")
}

func (m *boxModel) probe() {
	if a := m.actors["A"]; m.lane.isStored() && a != nil && !a.open { // an opener that is mending holds up the next
		return
	}
	sending := slices.ContainsFunc(m.pendingOf(victim), func(o *op) bool { return o.is("send", "call") })
	m.prompt("P open", "P stats", "A try-receive", "P try-send 47")
	if m.capacity == mailbox.Unbounded && !sending {
		m.prompt("P send 47", "P send 70000")
	}
	m.interrupt("P send 47", "P cancel")
	m.interrupt("P receive", "P cancel")
	m.interrupt("P send 47", "P close")
	m.prompt("P close")
}

func (m *boxModel) finish() {
	// A is the last to close, and ends the scene as an owner unless it ceded.
	for who := range m.actors {
		if who != "A" {
			m.play(who + " close")
		}
	}
	if a := m.actors["A"]; a != nil && a.open && !m.hasEnded(objectName) {
		m.audit(a.kit.(*boxKit).m)
	}
	m.check()
	m.closeAll()
	if m.lane.isStored() {
		m.play("A remove")
	}
	m.await(func() error {
		if !m.hasEnded(objectName) {
			return fmt.Errorf("the mailbox outlives its owners")
		}
		return nil
	})
	m.must("Z create")
	m.must("Z remove")
}

// idleSpace is the most disk that an empty mailbox keeps: its table, the area for
// reading ahead, three warm segments and the end of the log, and one to spare.
const idleSpace = 8 * spool.SegmentSize

// audit drains the mailbox, and checks that it is as good as new.
func (m *boxModel) audit(box *mailbox.Mailbox[[]byte]) {
	for len(m.loans["A"]) > 0 {
		m.must("A reply")
	}
	m.must("A drain")
	st, err := box.Stats()
	require.NoError(m, err)
	require.Zero(m, st.Len)
	missing := m.missing()
	require.LessOrEqual(m, len(missing), m.mayLose(st.Dropped), "lost: %v", missing)

	data, err := os.Open(filepath.Join(m.dir, objectName, names.DataFile))
	require.NoError(m, err)
	defer data.Close()
	buffers, err := os.Open(filepath.Join(m.dir, objectName, names.BuffersFile))
	if m.lane == referenced {
		require.NoError(m, err)
		defer buffers.Close()
	}
	sealed := false
	m.look(objectName, func(v sight) {
		st, err := queue.Measure(v.Block, v.living)
		require.NoError(m, err)
		sealed = st.Sealed
	})
	if !sealed {
		require.NoError(m, audit.Capacity(box, m.capacity, m.overwrite))
	}
	m.must("A seal")
	require.True(m, m.play("A receive").gave(io.EOF), "a sealed and drained mailbox does not end")
	m.must("A close")
	if sys.Portable { // where a file never gives space back
		return
	}
	var info unix.Stat_t
	require.NoError(m, unix.Fstat(int(data.Fd()), &info))
	if !sealed && m.capacity != mailbox.Rendezvous {
		require.LessOrEqual(m, info.Blocks*512, int64(idleSpace), "the spool keeps its space")
	}
	if !sealed && m.capacity != mailbox.Rendezvous && m.lane == referenced {
		require.NoError(m, unix.Fstat(int(buffers.Fd()), &info))
		require.LessOrEqual(m, info.Blocks*512, int64(8<<10), "the buffers keep their space")
	}
}
