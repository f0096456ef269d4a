package history_test

import (
	"io"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/sync"
)

// A sequence makes one call at a time, on any of several handles. Nobody is ever
// in a call's way, so the model allows each exactly one outcome.
type sequence[M model[M], H io.Closer] struct {
	state   M
	open    func() (H, error)
	drive   func(H) driver
	handles [3]H
	drivers [3]driver
}

func (s *sequence[M, H]) attach(t *rapid.T, client int) {
	h, err := s.open()
	require.NoError(t, err)
	s.handles[client], s.drivers[client] = h, s.drive(h)
}

func (s *sequence[M, H]) start(t *rapid.T) {
	for client := range s.handles {
		s.attach(t, client)
		t.Cleanup(func() { require.NoError(t, s.handles[client].Close()) })
	}
}

func (s *sequence[M, H]) anyClient(t *rapid.T) int {
	return rapid.IntRange(0, len(s.handles)-1).Draw(t, "client")
}

func (s *sequence[M, H]) expect(t *rapid.T, c call) {
	next, ok := s.state.step(c)
	require.True(t, ok, "%+v is impossible in %+v", c, s.state)
	s.state = next
}

// do makes a call. One that has to wait is soon cancelled, and counts as refused.
func (s *sequence[M, H]) do(t *rapid.T, c call) {
	c.Try, c.Outcome = rapid.Bool().Draw(t, "try"), refused
	timeout := proctest.Patience
	if _, waits := s.state.step(c); waits {
		timeout = 100 * time.Microsecond
	}
	if c = s.drivers[c.Client].perform(c, timeout); c.Outcome == cancelled {
		c.Outcome = refused
	}
	s.expect(t, c)
}

// reopen closes the handles, all at once, and opens them again.
func (s *sequence[M, H]) reopen(t *rapid.T, clients ...int) {
	for _, client := range clients {
		require.NoError(t, s.handles[client].Close())
		s.expect(t, call{Client: client, Verb: reopen, Outcome: done})
	}
	for _, client := range clients {
		s.attach(t, client)
	}
}

// actions has an action for each verb, with a count of up to most, and two for reopening.
func (s *sequence[M, H]) actions(most int, verbs ...verb) map[string]func(*rapid.T) {
	actions := map[string]func(*rapid.T){
		"reopen":     func(t *rapid.T) { s.reopen(t, s.anyClient(t)) },
		"reopen all": func(t *rapid.T) { s.reopen(t, 0, 1, 2) },
	}
	for _, v := range verbs {
		actions[string(v)] = func(t *rapid.T) {
			s.do(t, call{Client: s.anyClient(t), Verb: v, N: rapid.IntRange(0, most).Draw(t, "n")})
		}
	}
	return actions
}

func TestRWMutexFollowsItsModel(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(rt *rapid.T) {
		dir := sync.Dir(t.TempDir())
		s := sequence[lockModel, *sync.RWMutex]{
			open:  func() (*sync.RWMutex, error) { return sync.OpenRWMutex("lock", dir) },
			drive: driveRWMutex,
		}
		s.start(rt)
		actions := s.actions(0, lock, unlock, rlock, runlock)
		actions[""] = func(t *rapid.T) { require.False(t, s.handles[0].Abandoned()) }
		rt.Repeat(actions)
	})
}

func TestSemaphoreFollowsItsModel(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(rt *rapid.T) {
		dir, ceiling := sync.Dir(t.TempDir()), rapid.IntRange(1, 5).Draw(rt, "ceiling")
		initial := rapid.IntRange(0, ceiling).Draw(rt, "initial")
		s := sequence[permitModel, *sync.Semaphore]{
			state: permitModel{ceiling: ceiling, pool: initial},
			open: func() (*sync.Semaphore, error) {
				return sync.OpenSemaphore("permits", initial, dir, sync.Ceiling(ceiling))
			},
			drive: driveSemaphore,
		}
		s.start(rt)
		actions := s.actions(ceiling+1, wait, post, acquire, release)
		actions[""] = func(t *rapid.T) { s.expect(t, audit(s.drivers[0], value)) }
		rt.Repeat(actions)
	})
}

type boxSequence struct {
	sequence[boxModel, *box]
	shape
	lastID int
}

func TestMailboxFollowsItsModel(t *testing.T) {
	t.Parallel()
	for _, sh := range shapes() {
		t.Run(sh.String(), func(t *testing.T) {
			t.Parallel()
			rapid.Check(t, func(rt *rapid.T) {
				s := newBoxSequence(rt, sh, t.TempDir())
				actions := s.actions(0, receive, accept)
				actions[""], actions["send"], actions["settle"], actions["seal"] = s.stats, s.send, s.settle, s.seal
				actions["send batch"], actions["receive batch"] = s.sendBatch, s.receiveBatch
				if sh.capacity == mailbox.Rendezvous {
					actions["send batch"] = s.meet
				}
				rt.Repeat(actions)
			})
		})
	}
}

func newBoxSequence(t *rapid.T, sh shape, dir string) *boxSequence {
	s := &boxSequence{shape: sh}
	s.state, s.drive = sh.model(), driveBox
	s.open = func() (*box, error) { return sh.create(dir) }
	if sh.lane != "persistent" { // it needs an owner that stays
		keeper, err := sh.create(dir)
		require.NoError(t, err)
		t.Cleanup(func() { require.NoError(t, keeper.Close()) })
		s.open = func() (*box, error) {
			ticket, err := keeper.Grant(mailbox.CoOwner)
			if err != nil {
				return nil, err
			}
			return mailbox.Claim[[]byte](ticket)
		}
	}
	s.start(t)
	return s
}

func (s *boxSequence) newSend(client int) call {
	s.lastID++
	return call{Client: client, Verb: send, N: s.lastID}
}

func (s *boxSequence) send(t *rapid.T) {
	c := s.newSend(s.anyClient(t))
	s.do(t, c)
	require.Zero(t, s.state.offer, "a rendezvous succeeded with no receiver")
}

// meet sends at capacity 0, while another handle receives.
func (s *boxSequence) meet(t *rapid.T) {
	if s.state.sealed || len(s.state.queued) > 0 {
		t.Skip("the receive would not wait")
	}
	from, taking := s.anyClient(t), rapid.SampledFrom([]verb{receive, accept}).Draw(t, "verb")
	to, offer, offered := (from+1)%len(s.handles), s.newSend(from), make(chan call, 1)
	go func() { offered <- s.drivers[from].perform(offer, proctest.Patience) }()
	taken := s.drivers[to].perform(call{Client: to, Verb: taking}, proctest.Patience)
	s.expect(t, <-offered)
	s.expect(t, taken)
	s.expect(t, call{Verb: met, N: offer.N})
}

// sendBatch sends as many as need no waiting, and can overfill the pipe.
func (s *boxSequence) sendBatch(t *rapid.T) {
	client, n := s.anyClient(t), rapid.SampledFrom([]int{2, 5, 70}).Draw(t, "n")
	var batch [][]byte
	for len(batch) < n && !s.state.full() && !s.state.sealed {
		c := s.newSend(client)
		c.Outcome, batch = done, append(batch, payload(c.N))
		s.expect(t, c)
	}
	sent, err := s.handles[client].SendBatch(t.Context(), batch)
	require.NoError(t, err)
	require.Equal(t, len(batch), sent)
}

func (s *boxSequence) receiveBatch(t *rapid.T) {
	if len(s.state.queued) == 0 {
		t.Skip("it would wait")
	}
	client, into := s.anyClient(t), make([][]byte, rapid.SampledFrom([]int{1, 2, 100}).Draw(t, "n"))
	n, err := s.handles[client].ReceiveBatch(t.Context(), into)
	require.NoError(t, err)
	require.Equal(t, min(len(into), len(s.state.queued)), n)
	for _, p := range into[:n] {
		s.expect(t, call{Client: client, Verb: receive, N: idOf(p), Outcome: done})
	}
}

func (s *boxSequence) settle(t *rapid.T) {
	if len(s.state.lent) == 0 {
		t.Skip("no loan is open")
	}
	m := rapid.SampledFrom(s.state.lent).Draw(t, "loan")
	s.do(t, call{Client: m.borrower, Verb: rapid.SampledFrom([]verb{requeue, ack}).Draw(t, "verb"), N: m.id})
}

func (s *boxSequence) seal(t *rapid.T) {
	if rapid.IntRange(0, 9).Draw(t, "chance") != 5 {
		t.Skip("little can follow a seal, so it is rare")
	}
	s.do(t, call{Client: s.anyClient(t), Verb: seal})
}

func (s *boxSequence) stats(t *rapid.T) {
	got, err := s.handles[0].Stats()
	require.NoError(t, err)
	b := s.state
	want := mailbox.Stats{
		Len: len(b.queued), Capacity: b.capacity,
		Sent: uint64(b.sent), Received: uint64(b.sent - b.dropped - len(b.queued)), Dropped: uint64(b.dropped),
	}
	if s.lane == "pipe" { // how many depends on the room in the pipe
		want.ViaPipe = min(got.ViaPipe, want.Sent)
	}
	want.ViaSpool = want.Sent - want.ViaPipe
	require.Equal(t, want, got)
}
