package mailbox_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
)

func TestScenarioNoCancellation(t *testing.T) {
	eachLane(t, ownedLanes, func(t *testing.T, s *site, l lane) {
		empty, full, roomy := s.box(kind{l, 1, "empty"}), s.box(kind{l, 1, "full"}), s.box(kind{l, 1, "roomy"})
		meeting := s.box(kind{l, mailbox.Rendezvous, "meeting"})
		full.send("kept")
		p := s.register("me", 1)
		peer := s.agent().do("register peer 0", l)
		for name, call := range map[string]func(context.Context) error{
			"Open":          func(ctx context.Context) error { return errorOf(mailbox.Open[string](ctx, "missing", s.at()...)) },
			"Send":          func(ctx context.Context) error { return full.Send(ctx, "x") },
			"Send at 0":     func(ctx context.Context) error { return meeting.Send(ctx, "x") },
			"SendBatch":     func(ctx context.Context) error { return errorOf(full.SendBatch(ctx, []string{"x"})) },
			"Call":          func(ctx context.Context) error { return errorOf(mailbox.Call[string](ctx, roomy.Mailbox, "x")) },
			"Receive":       func(ctx context.Context) error { return errorOf(empty.Receive(ctx)) },
			"ReceiveInto":   func(ctx context.Context) error { return empty.ReceiveInto(ctx, new(string)) },
			"ReceiveBatch":  func(ctx context.Context) error { return errorOf(empty.ReceiveBatch(ctx, make([]string, 1))) },
			"Accept":        func(ctx context.Context) error { return errorOf(empty.Accept(ctx)) },
			"Serve":         func(ctx context.Context) error { return mailbox.Serve(ctx, empty.Mailbox, 2, obey) },
			"Select":        func(ctx context.Context) error { return errorOf(selectText(ctx, empty.Mailbox, meeting.Mailbox)) },
			"Send to peer":  func(ctx context.Context) error { return p.Send(ctx, "peer", "x") },
			"Send to none":  func(ctx context.Context) error { return p.Send(ctx, "missing", "x") },
			"CallProcess":   func(ctx context.Context) error { return errorOf(mailbox.CallProcess[string](ctx, p, "peer", "x")) },
			"ReceiveFrom":   func(ctx context.Context) error { return errorOf(p.ReceiveFrom(ctx, "peer")) },
			"From none":     func(ctx context.Context) error { return errorOf(p.ReceiveFrom(ctx, "missing")) },
			"Accept as one": func(ctx context.Context) error { return errorOf(p.Accept(ctx)) },
			"Watch":         func(ctx context.Context) error { return p.Watch(ctx, "peer") },
		} {
			ctx, cancel := context.WithCancel(context.Background())
			time.AfterFunc(3*time.Millisecond, cancel)
			for range 2 { // while it waits, and before it begins
				assert.ErrorIs(t, s.begin(func() error { return call(ctx) }).wait(), context.Canceled, name)
			}
		}
		full.expectOnly("kept")
		for _, b := range []*box{empty, full, roomy, meeting} {
			b.expectWhole()
		}
		peer.Tell("within 5ms process receive").Expect(failure(context.DeadlineExceeded))
	})
}

// fleeting returns a context that ends within a few dozen microseconds.
func fleeting(i int) (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.Background(), time.Duration(i%50)*2*time.Microsecond)
}

// impatientRole receives with fleeting contexts until the end, and says what.
var impatientRole = proctest.NewRole("impatient", func([]string) {
	m, got := inherited(), []string{"got"}
	proctest.Say("ready")
	for i := 0; ; i++ {
		ctx, cancel := fleeting(i)
		text, err := m.Receive(ctx)
		switch cancel(); {
		case err == nil:
			got = append(got, text)
		case errors.Is(err, io.EOF):
			proctest.Say(strings.Join(got, " "))
			return
		case !errors.Is(err, context.DeadlineExceeded):
			panic(err)
		}
	}
})

func TestScenarioNoCancellationRacedWithDelivery(t *testing.T) {
	races := namedKinds(ownedLanes, mailbox.Rendezvous, 1)
	each(t, races, func(t *testing.T, b *box) {
		receiver := agent{b.start(impatientRole, handle(b.AsOwner())).Expect("ready")}
		var sent []string
		for i, label := range shortSeries("", 10000/len(races)) {
			ctx, cancel := fleeting(i)
			err := b.Send(ctx, label)
			if cancel(); err == nil {
				sent = append(sent, label)
			} else {
				require.ErrorIs(t, err, context.DeadlineExceeded)
			}
		}
		b.send("last")
		require.NoError(t, b.Seal())
		assert.Equal(t, append(sent, "last"), receiver.labels())
	})
}

// cpuTime returns how long a process's threads have run.
func cpuTime(t *testing.T, pid int) time.Duration {
	proctest.NeedProc(t)
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	require.NoError(t, err)
	fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')'):]))
	const user, system, tick = 12, 13, 10 * time.Millisecond
	return time.Duration(number(fields[user])+number(fields[system])) * tick
}

func checkIdleReceivers(s *site, idle time.Duration) {
	boxes, receivers, before := []*box{}, []agent{}, []time.Duration{}
	for _, l := range allLanes {
		b := s.box(kind{l, 1, string(l)})
		receiver := b.receiver()
		b.sender().do("send first").do("close").exit()
		receiver.Tell("receive").Expect("first")
		b.block(receiver, "receive")
		b.sender().Kill()
		boxes, receivers, before = append(boxes, b), append(receivers, receiver), append(before, cpuTime(s.t, receiver.PID()))
	}
	time.Sleep(idle)
	for i, receiver := range receivers {
		assert.Less(s.t, cpuTime(s.t, receiver.PID())-before[i], 50*time.Millisecond)
		receiver.AwaitRest()
		boxes[i].sender().do("send second")
		receiver.Expect("second")
	}
}

func TestScenarioEndOfFileOrASpinWhenTheWriterLeaves(t *testing.T) {
	checkIdleReceivers(parallelSite(t), time.Second)
}

func TestSoakScenarioEndOfFileOrASpinWhenTheWriterLeaves(t *testing.T) {
	checkIdleReceivers(soakSite(t), 10*time.Second)
}

func TestScenarioSignalsBreakWaits(t *testing.T) {
	each(t, namedKinds(allLanes, 1), func(t *testing.T, b *box) {
		child := b.receiver()
		pester := func(times int) {
			for i := range times {
				require.NoError(t, child.Cmd.Process.Signal([]syscall.Signal{syscall.SIGURG, syscall.SIGWINCH, syscall.SIGCHLD}[i%3]))
				runtime.Gosched()
			}
		}
		b.block(child, "receive")
		pester(1000)
		b.send("one")
		child.Expect("one")

		b.send("two")
		b.block(child, "send large+4000000")
		pester(500)
		b.expect("two")
		pester(500)
		b.expect("large+4000000")
		child.Expect(ok)

		// Were the timer begun anew at each signal, this would never end.
		start := time.Now()
		child.Tell("within 50ms receive")
		b.until("the deadline passes", func() bool {
			pester(1)
			return len(child.Lines) > 0
		})
		child.Expect(failure(context.DeadlineExceeded))
		assert.GreaterOrEqual(t, time.Since(start), 50*time.Millisecond)
	})
}

// A test may not set the clock, so this looks for the ways to read it.
func TestScenarioClockChangeStretchesATimeout(t *testing.T) {
	t.Parallel()
	wallClock := regexp.MustCompile(`CLOCK_REALTIME|Gettimeofday|ModTime\(|\.Mtim|\.Unix(Milli|Micro|Nano)?\(\)|\.Round\(0\)`)
	for _, dir := range []string{".", "../internal/block", "../internal/wait", "../internal/object", "../internal/journal", "../internal/topic", "../internal/direct", "../internal/names", "../internal/peer", "../internal/queue", "../internal/spool", "../internal/sys"} {
		files, err := filepath.Glob(filepath.Join(dir, "*.go"))
		require.NoError(t, err)
		require.NotEmpty(t, files, dir)
		for _, file := range files {
			if !strings.HasSuffix(file, "_test.go") {
				source, err := os.ReadFile(file)
				require.NoError(t, err)
				assert.Empty(t, string(wallClock.Find(source)), file)
			}
		}
	}
}
