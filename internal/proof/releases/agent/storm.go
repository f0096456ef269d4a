package agent

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"

	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/sync"
)

// Ledger is the file in the working directory to which a storm's workers append
// what they did. Each line is one write, and begins with the worker's name.
const Ledger = "ledger"

// A worker is one goroutine in a storm.
type worker struct {
	name   string
	round  int
	random *rand.Rand
	ledger io.Writer
}

func (w *worker) record(words ...any) {
	must(io.WriteString(w.ledger, w.name+" "+fmt.Sprintln(words...)))
}

// nextLabel chooses sizes for the pipe lane, for the spool, and for several segments.
func (w *worker) nextLabel() string {
	sizes := []int{40, 40, 40, 300, 4000, 5000, 70_000}
	return fmt.Sprintf("%s/%d:%d", w.name, w.round, sizes[w.random.IntN(len(sizes))])
}

// repeated makes a command that takes a worker's name, a seed and a number of
// rounds. With -1 rounds it runs until an error.
func repeated(step func(context.Context, *worker) error) command {
	return func(ctx context.Context, args []string) string {
		ledger := must(os.OpenFile(Ledger, os.O_WRONLY|os.O_APPEND, 0))
		defer ledger.Close()
		w := &worker{name: args[0], random: rand.New(rand.NewPCG(uint64(number(args[1])), 0)), ledger: ledger}
		for rounds := number(args[2]); w.round != rounds; w.round++ {
			if err := step(ctx, w); err != nil {
				return status(err)
			}
		}
		return "ok"
	}
}

// stormCommands work on the mailbox q and the mutex m, which must be open.
func (a *agent[T]) stormCommands() commands {
	return commands{"Send": repeated(a.sendOrCall), "Accept": repeated(a.acceptAndSettle), "Lock": repeated(a.lockAndUnlock)}
}

func (a *agent[T]) sendOrCall(ctx context.Context, w *worker) error {
	q, label := a.mailboxes.get("q"), w.nextLabel()
	if w.random.IntN(4) > 0 {
		w.record("sending", label)
		err := q.Send(ctx, a.message(label))
		if err == nil {
			w.record("sent", label)
		}
		return err
	}
	w.record("calling", label)
	reply, err := mailbox.Call[T](ctx, q, a.message(label))
	switch {
	case err == nil:
		w.record("answered", label, a.label(reply))
	case !errors.Is(err, mailbox.ErrPeerDied):
		return err
	}
	return nil
}

func (a *agent[T]) acceptAndSettle(ctx context.Context, w *worker) error {
	d, err := a.mailboxes.get("q").Accept(ctx)
	if err != nil {
		return err
	}
	label := a.label(d.Value)
	w.record("accepted", label, d.Attempt)
	if err := d.Reply(d.Value); err != nil {
		return err
	}
	w.record("settled", label)
	return nil
}

func (a *agent[T]) lockAndUnlock(ctx context.Context, w *worker) error {
	m := a.handles.get("m").(*sync.Mutex)
	if err := m.Lock(ctx); err != nil {
		return err
	}
	w.record("entered", m.Abandoned())
	w.record("leaving")
	return m.Unlock()
}
