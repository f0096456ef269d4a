// Package agent is a program that makes the library calls that a test asks for.
// It is also compiled against the first release, so it may import only the
// standard library and the public API of that release.
//
// Each line of standard input is an id, a command and its arguments. A command
// runs in a goroutine of its own, and then prints the id and its result: a value,
// "ok", or the name of an error. Opening an object adds commands under its name:
//
//	1 mailbox.Create q 4    1 ok
//	2 q.Send hello          2 ok
//	3 q.Receive             3 hello
//	4 q.TryReceive          4 ErrEmpty
package agent

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	stdsync "sync"
	"time"

	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/sync"
)

// A command returns the text of its result.
type command func(ctx context.Context, args []string) string

type commands map[string]command

// An agent exchanges messages of type T.
type agent[T any] struct {
	form[T]
	commands  table[command]
	handles   table[link.Handle] // what a child can be given
	jobs      table[job]
	mailboxes table[*mailbox.Mailbox[T]]
}

// A job is one run of a command.
type job struct {
	goroutine string
	cancel    context.CancelFunc
}

// Main runs the agent until its input ends. The one argument is the type of its
// messages: bytes, string or struct.
func Main(args []string) {
	map[string]func(){"bytes": bytesForm.serve, "string": stringForm.serve, "struct": structForm.serve}[args[0]]()
}

func (f form[T]) serve() {
	a := &agent[T]{form: f}
	a.add("agent", commands{"Blocked": a.blocked, "Cancel": a.cancel, "Within": a.within})
	a.add("mailbox", a.mailboxPackage())
	a.add("link", a.linkPackage())
	a.add("sync", a.syncPackage())
	a.add("pipelock", a.pipelockPackage())
	a.add("storm", a.stormCommands())
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		words, registered := strings.Fields(lines.Text()), make(chan struct{})
		go func() {
			ctx, cancel := context.WithCancel(context.Background())
			defer cancel()
			a.jobs.set(words[0], job{goroutine: strings.Fields(string(stacks(false)))[1], cancel: cancel})
			close(registered)
			fmt.Println(words[0], a.run(ctx, words[1:]...))
		}()
		<-registered
	}
}

func (a *agent[T]) add(name string, methods commands) {
	for method, run := range methods {
		a.commands.set(name+"."+method, run)
	}
}

func (a *agent[T]) run(ctx context.Context, words ...string) string {
	return a.commands.get(words[0])(ctx, words[1:])
}

// blocked returns once the given job sleeps. It asks Go's runtime, and so does
// not depend on how a release records its waiters.
func (a *agent[T]) blocked(_ context.Context, args []string) string {
	header := regexp.MustCompile(`(?m)^goroutine ` + a.jobs.get(args[0]).goroutine + ` .*?\[(select|chan receive|IO wait)?`)
	for ; ; time.Sleep(200 * time.Microsecond) {
		switch match := header.FindSubmatch(stacks(true)); {
		case match == nil:
			return "ended"
		case len(match[1]) > 0:
			return "ok"
		}
	}
}

func stacks(all bool) []byte {
	for size := 4 << 10; ; size *= 4 {
		buffer := make([]byte, size)
		if n := runtime.Stack(buffer, all); n < size {
			return buffer[:n]
		}
	}
}

func (a *agent[T]) cancel(_ context.Context, args []string) string {
	a.jobs.get(args[0]).cancel()
	return "ok"
}

// within takes a duration and a command, and runs the command with that deadline.
func (a *agent[T]) within(ctx context.Context, args []string) string {
	ctx, cancel := context.WithTimeout(ctx, must(time.ParseDuration(args[0])))
	defer cancel()
	return a.run(ctx, args[1:]...)
}

var errorNames = []struct {
	name string
	err  error
}{
	{"ErrVersion", mailbox.ErrVersion}, {"ErrBroken", sync.ErrBroken}, {"ErrBusy", sync.ErrBusy}, {"ErrGone", mailbox.ErrGone},
	{"ErrNotOwner", mailbox.ErrNotOwner}, {"ErrSealed", mailbox.ErrSealed}, {"ErrFull", mailbox.ErrFull},
	{"ErrEmpty", mailbox.ErrEmpty}, {"ErrTooLarge", mailbox.ErrTooLarge}, {"ErrQuota", mailbox.ErrQuota},
	{"ErrMismatch", mailbox.ErrMismatch}, {"ErrPeerDied", mailbox.ErrPeerDied}, {"ErrNoReply", mailbox.ErrNoReply},
	{"ErrExist", fs.ErrExist}, {"ErrInvalid", fs.ErrInvalid}, {"EOF", io.EOF}, {"ErrUnexpectedEOF", io.ErrUnexpectedEOF},
	{"Canceled", context.Canceled}, {"DeadlineExceeded", context.DeadlineExceeded},
}

// status names an error, since its text may differ between releases.
func status(err error) string {
	if err == nil {
		return "ok"
	}
	if remote, ok := errors.AsType[*mailbox.RemoteError](err); ok {
		return "RemoteError " + remote.Message
	}
	for _, known := range errorNames {
		if errors.Is(err, known.err) {
			return known.name
		}
	}
	return strconv.Quote(err.Error())
}

func result[V any](v V, err error) string {
	if err != nil {
		return status(err)
	}
	return fmt.Sprint(v)
}

// plain, waiting and query make commands of methods that take no arguments.
func plain(method func() error) command {
	return func(context.Context, []string) string { return status(method()) }
}

func waiting(method func(context.Context) error) command {
	return func(ctx context.Context, _ []string) string { return status(method(ctx)) }
}

func query[V any](method func() (V, error)) command {
	return func(context.Context, []string) string { return result(method()) }
}

// opener makes a command of a constructor. The first argument names the object,
// and adopt adds the object's commands under that name.
func opener[H any](adopt func(name string, h H), open func(ctx context.Context, name string, args []string) (H, error)) command {
	return func(ctx context.Context, args []string) string {
		h, err := open(ctx, args[0], args[1:])
		if err == nil {
			adopt(args[0], h)
		}
		return status(err)
	}
}

func inheritor[H any](adopt func(name string, h H), inherit func(key string) (H, error)) command {
	return opener(adopt, func(_ context.Context, key string, _ []string) (H, error) { return inherit(key) })
}

// pick returns the options that have the given names.
func pick[O any](known map[string]O, names []string) (options []O) {
	for _, name := range names {
		options = append(options, known[name])
	}
	return options
}

func number(text string) int { return must(strconv.Atoi(text)) }

func must[V any](v V, err error) V {
	if err != nil {
		panic(err)
	}
	return v
}

// A table is a map for concurrent use. Asking for a missing key is a mistake in
// the test, and panics.
type table[V any] struct{ entries stdsync.Map }

func (t *table[V]) set(key string, v V) { t.entries.Store(key, v) }

func (t *table[V]) get(key string) V {
	v, ok := t.entries.Load(key)
	if !ok {
		panic("the agent knows no " + key)
	}
	return v.(V)
}
