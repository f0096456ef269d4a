package mailbox_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/mailbox"
)

// An agent is a child that makes the calls it is told to, one a line, and
// answers each with a line.
type agent struct{ *proctest.Child }

const ok = "ok"

func (s *site) command(role proctest.Role, args ...string) *exec.Cmd {
	cmd := role.Command(args...)
	cmd.Env = append(cmd.Env, "PIPEPOST_DIR="+s.dir)
	return cmd
}

// start runs a child whose default directory is the site's.
func (s *site) start(role proctest.Role, handles link.Handles, args ...string) *proctest.Child {
	s.t.Helper()
	return proctest.Launch(s.t, s.command(role, args...), handles)
}

func (s *site) agent() agent { return s.agentWith(nil) }

func (s *site) agentWith(handles link.Handles) agent { return agent{s.start(agentRole, handles)} }

// do requires that the command succeeds.
func (a agent) do(words ...any) agent {
	a.Tell(words...).Expect(ok)
	return a
}

func (a agent) ask(words ...any) string { return a.Tell(words...).Line() }

// labels reads an answer that is a list.
func (a agent) labels() []string { return strings.Fields(a.Line())[1:] }

// exit makes the child end without closing anything.
func (a agent) exit() { a.Tell("exit").Wait() }

// failure is the answer for an error.
func failure(err error) string {
	for _, sentinel := range []error{
		mailbox.ErrGone, mailbox.ErrNotOwner, mailbox.ErrSealed, mailbox.ErrFull, mailbox.ErrEmpty, mailbox.ErrTooLarge,
		mailbox.ErrQuota, mailbox.ErrPeerDied, mailbox.ErrNoReply, mailbox.ErrCorrupt, io.EOF,
		fs.ErrExist, fs.ErrNotExist, fs.ErrClosed, fs.ErrInvalid, context.Canceled, context.DeadlineExceeded,
	} {
		if errors.Is(err, sentinel) {
			return "error: " + sentinel.Error()
		}
	}
	if remote, is := errors.AsType[*mailbox.RemoteError](err); is {
		return "remote: " + remote.Message
	}
	return "error: " + err.Error()
}

var agentRole = proctest.NewRole("agent", func([]string) {
	var a agentState
	for line := proctest.Hear(); line != "exit"; line = proctest.Hear() {
		words := strings.Fields(line)
		if answer, err := a.run(context.Background(), words[0], words[1:]); err != nil {
			proctest.Say(failure(err))
		} else {
			proctest.Say(cmp.Or(answer, ok))
		}
	}
})

type agentState struct {
	m     *mailbox.Mailbox[string]
	p     *mailbox.Process[string]
	d     *mailbox.Delivery[string] // the latest
	leaks func() []string
}

func number(text string) int { return proctest.Must(strconv.Atoi(text)) }

func labelled(text string, err error) (string, error) { return labelOf(text), err }

func (a *agentState) run(ctx context.Context, verb string, args []string) (answer string, err error) {
	switch verb {
	case "within":
		ctx, cancel := context.WithTimeout(ctx, proctest.Must(time.ParseDuration(args[0])))
		defer cancel()
		return a.run(ctx, args[1], args[2:])
	case "at-once":
		return a.atOnce(ctx, number(args[0]), args[1], args[2:])
	case "watch-leaks":
		a.leaks = proctest.WatchLeaks()
	case "leaks":
		return strings.Join(a.leaks(), "; "), nil
	case "create":
		a.m, err = mailbox.Create[string](args[0], number(args[1]), lane(args[2]).with()...)
	case "open":
		a.m, err = mailbox.Open[string](ctx, args[0])
	case "inherit":
		a.m, err = mailbox.Inherit[string](args[0])
	case "claim":
		a.m, err = mailbox.Claim[string](args[0])
	case "remove":
		err = mailbox.Remove(args[0])
	case "register":
		a.p, err = mailbox.Register[string](args[0], number(args[1]), lane(args[2]).with()...)
	case "process":
		return a.asProcess(ctx, args[0], args[1:])
	case "reply":
		err = a.d.Reply(message(args[0]))
	case "fail":
		err = a.d.Fail(errors.New(args[0]))
	case "ack":
		err = a.d.Ack()
	case "requeue":
		err = a.d.Requeue()
	case "return":
		err = a.d.Return()
	case "await-caller":
		<-a.d.Context().Done()
	default:
		return a.onMailbox(ctx, verb, args)
	}
	return "", err
}

// atOnce runs a command in n goroutines, and gives each different answer once.
func (a *agentState) atOnce(ctx context.Context, n int, verb string, args []string) (string, error) {
	answers, failures := make([]string, n), make([]error, n)
	var all sync.WaitGroup
	for i := range n {
		all.Go(func() { answers[i], failures[i] = a.onMailbox(ctx, verb, args) })
	}
	all.Wait()
	slices.Sort(answers)
	return strings.Join(slices.Compact(answers), " "), errors.Join(failures...)
}

func (a *agentState) onMailbox(ctx context.Context, verb string, args []string) (answer string, err error) {
	switch verb {
	case "send":
		return "", sendAll(ctx, a.m, args)
	case "stream":
		return "", sendAll(ctx, a.m, series(args[0], number(args[1])))
	case "count":
		return "", sendAll(ctx, a.m, shortSeries(args[0], number(args[1])))
	case "batch":
		sent, err := a.m.SendBatch(ctx, mapped(series(args[0], number(args[1])), message))
		return fmt.Sprint("sent ", sent), err
	case "flood":
		for text := message(args[0]); err == nil || errors.Is(err, mailbox.ErrQuota); {
			err = a.m.Send(ctx, text)
		}
	case "try-send":
		err = a.m.TrySend(message(args[0]))
	case "receive":
		return labelled(a.m.Receive(ctx))
	case "try-receive":
		return labelled(a.m.TryReceive())
	case "drain": // until io.EOF, or until ownership moves
		labels := []string{"got"}
		for text, err := range a.m.All(ctx) {
			if errors.Is(err, mailbox.ErrNotOwner) {
				break
			} else if err != nil {
				return "", err
			}
			labels = append(labels, labelOf(text))
		}
		return strings.Join(labels, " "), nil
	case "accept":
		return a.accepted(a.m.Accept(ctx))
	case "call":
		return labelled(mailbox.Call[string](ctx, a.m, message(args[0])))
	case "serve":
		err = mailbox.Serve(ctx, a.m, number(args[0]), obey)
	case "grant":
		return a.m.Grant(mailbox.Right(number(args[0])))
	case "seal":
		err = a.m.Seal()
	case "close":
		err = a.m.Close()
	default:
		panic("unknown command " + verb)
	}
	return "", err
}

func (a *agentState) asProcess(ctx context.Context, verb string, args []string) (string, error) {
	switch verb {
	case "send":
		for _, label := range args[1:] {
			if err := a.p.Send(ctx, args[0], message(label)); err != nil {
				return "", err
			}
		}
		return "", nil
	case "receive-from":
		return labelled(a.p.ReceiveFrom(ctx, args[0]))
	case "receive":
		text, from, err := a.p.Receive(ctx)
		return labelOf(text) + " from " + from, err
	case "accept":
		return a.accepted(a.p.Accept(ctx))
	case "call":
		return labelled(mailbox.CallProcess[string](ctx, a.p, args[0], message(args[1])))
	case "watch":
		return "", a.p.Watch(ctx, args[0])
	case "close":
		return "", a.p.Close()
	}
	panic("unknown command " + verb)
}

func (a *agentState) accepted(d *mailbox.Delivery[string], err error) (string, error) {
	if err != nil {
		return "", err
	}
	a.d = d
	return fmt.Sprint(labelOf(d.Value), " attempt ", d.Attempt), nil
}

func sendAll(ctx context.Context, m *mailbox.Mailbox[string], labels []string) error {
	for _, label := range labels {
		if err := m.Send(ctx, message(label)); err != nil {
			return err
		}
	}
	return nil
}

// obey is a handler that does what the request says, and by default echoes it.
func obey(ctx context.Context, request string) (string, error) {
	switch verb, rest, _ := strings.Cut(request, "="); verb {
	case "panic":
		panic(rest)
	case "fail":
		return "", errors.New(rest)
	case "size":
		proctest.Say("ran")
		return strings.Repeat("x", number(rest)), nil
	case "hang":
		proctest.Say("ran")
		<-ctx.Done()
		proctest.Say("released")
		return "late", nil
	}
	return request, nil
}
