//go:build linux

package harsh_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/sync"
)

// An agent is a child that obeys lines of the form "command name [permissions]".
// What it serves answers a request with "<its label> got <the request>", and its
// own requests are its label.
type agent struct {
	label   string
	mutex   *sync.Mutex
	process *mailbox.Process[string]
}

var agentRole = proctest.NewRole("agent", func(args []string) {
	unix.Umask(0o077)
	a := agent{label: args[0]}
	for {
		words := append(strings.Fields(proctest.Hear()), "600", "600")
		ctx, cancel := context.WithTimeout(context.Background(), proctest.Patience)
		proctest.Say(describe(a.obey(ctx, words[0], words[1], words[2])))
		cancel()
	}
})

// startAgent starts an agent in dir, or with no directory set if that is "".
func startAgent(t *testing.T, label, dir string, attr syscall.SysProcAttr) *proctest.Child {
	t.Helper()
	cmd := agentRole.Command(label)
	cmd.Path, cmd.SysProcAttr, cmd.Env = self, &attr, append(cmd.Env, "PIPEPOST_DIR="+dir)
	return proctest.Launch(t, cmd, nil)
}

func as(who *syscall.Credential) syscall.SysProcAttr { return syscall.SysProcAttr{Credential: who} }

func describe(answer string, err error) string {
	for word, sentinel := range map[string]error{
		"denied": fs.ErrPermission, "exists": fs.ErrExist, "missing": fs.ErrNotExist, "gone": mailbox.ErrGone,
	} {
		if errors.Is(err, sentinel) {
			return word
		}
	}
	if err != nil {
		return err.Error()
	}
	return answer
}

func (a *agent) answer(request string) string { return a.label + " got " + request }

func (a *agent) obey(ctx context.Context, command, name, mode string) (answer string, err error) {
	perm := fs.FileMode(proctest.Must(strconv.ParseUint(mode, 8, 32)))
	switch command {
	case "serve":
		return "ok", a.serve(name, perm)
	case "call":
		return a.call(ctx, name)
	case "mutex":
		a.mutex, err = sync.OpenMutex(name, sync.Perm(perm))
		return "ok", err
	case "lock":
		err = a.mutex.Lock(ctx)
		return fmt.Sprint("locked, abandoned ", a.mutex.Abandoned()), err
	case "trylock":
		ok, err := a.mutex.TryLock()
		return strconv.FormatBool(ok), err
	case "unlock":
		return "ok", a.mutex.Unlock()
	case "register":
		return "ok", a.register(name, perm)
	case "ask":
		return mailbox.CallProcess[string](ctx, a.process, name, a.label)
	case "watch":
		return "ended", a.process.Watch(ctx, name)
	case "listen":
		return "ok", a.listen(name, perm)
	case "dial":
		return a.dial(ctx, name)
	case "sweep":
		root := proctest.Must(names.FindRoot(""))
		defer root.Close()
		removed, err := object.Sweep(root, true)
		return fmt.Sprint("removed ", len(removed)), err
	case "pid":
		return strconv.Itoa(os.Getpid()), nil
	case "umask":
		return fmt.Sprintf("%03o", unix.Umask(0o077)), nil
	}
	return "", errors.ErrUnsupported
}

func (a *agent) serve(name string, perm fs.FileMode) error {
	m, err := mailbox.Create[string](name, 1, mailbox.Perm(perm))
	if err == nil {
		go func() {
			proctest.Check(mailbox.Serve(context.Background(), m, 1, func(_ context.Context, request string) (string, error) {
				return a.answer(request), nil
			}))
		}()
	}
	return err
}

func (a *agent) call(ctx context.Context, name string) (string, error) {
	m, err := mailbox.TryOpen[string](name)
	if err != nil {
		return "", err
	}
	defer m.Close()
	return mailbox.Call[string](ctx, m, a.label)
}

func (a *agent) register(name string, perm fs.FileMode) error {
	p, err := mailbox.Register[string](name, 1, mailbox.Perm(perm))
	if err != nil {
		return err
	}
	a.process = p
	go func() {
		for {
			d := proctest.Must(p.Accept(context.Background()))
			if err := d.Reply(a.answer(d.Value)); !errors.Is(err, unix.ENOSPC) { // of which the caller is told
				proctest.Check(err)
			}
		}
	}()
	return nil
}

func (a *agent) listen(name string, perm fs.FileMode) error {
	listener, err := link.Listen(name, link.Perm(perm))
	if err != nil {
		return err
	}
	go func() {
		for ctx := context.Background(); ; {
			l, request := proctest.Must(listener.Accept(ctx)), ""
			if l.Receive(ctx, &request) == nil {
				proctest.Check(l.Send(ctx, a.answer(request)))
			}
			proctest.Check(l.Close())
		}
	}()
	return nil
}

func (a *agent) dial(ctx context.Context, name string) (answer string, err error) {
	l, err := link.Dial(ctx, name)
	if err != nil {
		return "", err
	}
	defer l.Close()
	if err = l.Send(ctx, a.label); err == nil {
		err = l.Receive(ctx, &answer)
	}
	return answer, err
}

// offer has an agent make one object of each sort, with the suffix in its name.
func offer(c *proctest.Child, suffix, perm string) {
	for command, name := range map[string]string{"serve": "box", "mutex": "lock", "register": "node", "listen": "door"} {
		c.Tell(command, name+suffix, perm).Expect("ok")
	}
}

// reach has an agent, which has registered, use those that answer requests.
func reach(c *proctest.Child, suffix, want string) {
	c.Tell("call", "box"+suffix).Expect(want)
	c.Tell("ask", "node"+suffix).Expect(want)
	c.Tell("dial", "door"+suffix).Expect(want)
}
