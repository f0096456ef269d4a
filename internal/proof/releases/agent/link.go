package agent

import (
	"context"
	"os"
	"os/exec"
	"strings"

	"github.com/pipepost/pipepost/link"
)

func (a *agent[T]) linkPackage() commands {
	return commands{
		"Listen": opener(a.adoptListener, func(_ context.Context, name string, _ []string) (*link.Listener, error) {
			return link.Listen(name)
		}),
		"Dial": opener(a.adoptLink, func(ctx context.Context, name string, _ []string) (*link.Link, error) {
			return link.Dial(ctx, name)
		}),
		// The far end is for a child.
		"Pipe": opener(a.adoptLink, func(_ context.Context, name string, _ []string) (*link.Link, error) {
			near, far, err := link.Pipe()
			a.handles.set(name, far)
			return near, err
		}),
		"Inherit": inheritor(a.adoptLink, link.Inherit),
		"Start":   a.startChild,
		"ParentDone": func(context.Context, []string) string {
			<-link.ParentDone()
			return "ok"
		},
	}
}

func (a *agent[T]) adoptListener(name string, l *link.Listener) {
	a.add(name, commands{
		"Accept": opener(a.adoptLink, func(ctx context.Context, _ string, _ []string) (*link.Link, error) { return l.Accept(ctx) }),
	})
}

func (a *agent[T]) adoptLink(name string, l *link.Link) {
	a.add(name, commands{
		"Send": func(ctx context.Context, args []string) string { return status(l.Send(ctx, a.message(args[0]))) },
		"Receive": func(ctx context.Context, _ []string) string {
			var v T
			err := l.Receive(ctx, &v)
			return a.received(v, err)
		},
		"CloseSend": plain(l.CloseSend),
	})
}

// ChildVariable names the program that an agent starts as its child. The child's
// input and output are the agent's descriptors 3 and 4.
const ChildVariable = "PIPEPOST_TEST_CHILD"

// startChild takes the handles to pass: "m" for a lock or a link, and "q=Owner"
// for a right to a mailbox.
func (a *agent[T]) startChild(_ context.Context, args []string) string {
	handles := link.Handles{}
	for _, arg := range args {
		key, _, _ := strings.Cut(arg, "=")
		handles[key] = a.handles.get(arg)
	}
	in, out := os.NewFile(3, "child's input"), os.NewFile(4, "child's output")
	defer in.Close()
	defer out.Close()
	cmd := exec.Command(os.Getenv(ChildVariable), os.Args[1:]...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = in, out, os.Stderr
	a.add("child", commands{"Kill": plain(func() error {
		err := cmd.Process.Kill()
		_ = cmd.Wait() // it reports the kill
		return err
	})})
	return status(link.Start(cmd, handles))
}
