package agent

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/pipepost/pipepost/mailbox"
)

var mailboxOptions = map[string]mailbox.Option{
	"SharedMemory": mailbox.SharedMemory(), "Overwrite": mailbox.Overwrite(), "Persistent": mailbox.Persistent(),
	"MaxSize=1000": mailbox.MaxSize(1000), "MaxBytes=2500": mailbox.MaxBytes(2500),
}

var rights = map[string]mailbox.Right{"CoOwner": mailbox.CoOwner, "Owner": mailbox.Owner}

func (a *agent[T]) mailboxPackage() commands {
	return commands{
		"Create": opener(a.adoptMailbox, func(_ context.Context, name string, args []string) (*mailbox.Mailbox[T], error) {
			return mailbox.Create[T](libraryName(name), number(args[0]), pick(mailboxOptions, args[1:])...)
		}),
		"Open": opener(a.adoptMailbox, func(ctx context.Context, name string, _ []string) (*mailbox.Mailbox[T], error) {
			return mailbox.Open[T](ctx, name)
		}),
		"Claim": opener(a.adoptMailbox, func(_ context.Context, _ string, args []string) (*mailbox.Mailbox[T], error) {
			return mailbox.Claim[T](args[0])
		}),
		"Inherit": inheritor(a.adoptMailbox, mailbox.Inherit[T]),
		"Register": opener(a.adoptProcess, func(_ context.Context, name string, args []string) (*mailbox.Process[T], error) {
			return mailbox.Register[T](name, number(args[0]), pick(mailboxOptions, args[1:])...)
		}),
		"Remove": func(_ context.Context, args []string) string { return status(mailbox.Remove(args[0])) },
		"Select": func(ctx context.Context, names []string) string {
			var cases []mailbox.Case
			var label string
			for _, name := range names {
				cases = append(cases, a.mailboxes.get(name).Case(func(v T) error {
					label = a.label(v)
					return nil
				}))
			}
			err := mailbox.Select(ctx, cases...)
			return result(label, err)
		},
	}
}

// libraryName makes an object unnamed if the test's name for it begins with "_".
func libraryName(name string) string {
	if strings.HasPrefix(name, "_") {
		return ""
	}
	return name
}

func (a *agent[T]) adoptMailbox(name string, m *mailbox.Mailbox[T]) {
	a.mailboxes.set(name, m)
	a.handles.set(name+"=Sender", m.AsSender())
	a.handles.set(name+"=CoOwner", m.AsCoOwner())
	a.handles.set(name+"=Owner", m.AsOwner())
	a.add(name, commands{
		"Send":    func(ctx context.Context, args []string) string { return status(m.Send(ctx, a.message(args[0]))) },
		"TrySend": func(_ context.Context, args []string) string { return status(m.TrySend(a.message(args[0]))) },
		"SendBatch": func(ctx context.Context, labels []string) string {
			var batch []T
			for _, label := range labels {
				batch = append(batch, a.message(label))
			}
			_, err := m.SendBatch(ctx, batch)
			return status(err)
		},
		"Receive":    func(ctx context.Context, _ []string) string { return a.received(m.Receive(ctx)) },
		"TryReceive": func(context.Context, []string) string { return a.received(m.TryReceive()) },
		// ReceiveBatches goes on until it has the given number of messages.
		"ReceiveBatches": func(ctx context.Context, args []string) string {
			var labels []string
			for into := make([]T, number(args[0])); len(labels) < len(into); {
				n, err := m.ReceiveBatch(ctx, into[len(labels):])
				if err != nil {
					return status(err)
				}
				for _, v := range into[len(labels):][:n] {
					labels = append(labels, a.label(v))
				}
			}
			return strings.Join(labels, " ")
		},
		"Accept": func(ctx context.Context, _ []string) string { return a.accepted(m.Accept(ctx)) },
		"Call": func(ctx context.Context, args []string) string {
			return a.received(mailbox.Call[T](ctx, m, a.message(args[0])))
		},
		"Echo": waiting(func(ctx context.Context) error {
			return mailbox.Serve(ctx, m, 2, func(_ context.Context, v T) (T, error) { return v, nil })
		}),
		"Grant": func(_ context.Context, args []string) string { return result(m.Grant(rights[args[0]])) },
		"Stats": func(context.Context, []string) string {
			s, err := m.Stats()
			return result(fmt.Sprintf("len %d sent %d received %d dropped %d", s.Len, s.Sent, s.Received, s.Dropped), err)
		},
		"Lanes": func(context.Context, []string) string {
			s, err := m.Stats()
			return result(fmt.Sprintf("pipe %d spool %d", s.ViaPipe, s.ViaSpool), err)
		},
		"Seal":  plain(m.Seal),
		"Close": plain(m.Close),
	})
}

// accepted adds the commands of a loan under its message's label. It returns the
// label and the attempt.
func (a *agent[T]) accepted(d *mailbox.Delivery[T], err error) string {
	if err != nil {
		return status(err)
	}
	label := a.label(d.Value)
	a.add(label, commands{
		"Ack":     plain(d.Ack),
		"Requeue": plain(d.Requeue),
		"Return": plain(func() error { // which the first release lacks
			return any(d).(interface{ Return() error }).Return()
		}),
		"Reply": func(_ context.Context, args []string) string { return status(d.Reply(a.message(args[0]))) },
		"Fail":  func(_ context.Context, args []string) string { return status(d.Fail(errors.New(args[0]))) },
		"From":  func(context.Context, []string) string { return fmt.Sprint(d.From.PID) },
		"Deadline": func(context.Context, []string) string {
			if deadline, ok := d.Context().Deadline(); ok {
				return time.Until(deadline).Round(time.Hour).String()
			}
			return "none"
		},
		"Done": func(context.Context, []string) string {
			<-d.Context().Done()
			return "ok"
		},
	})
	return fmt.Sprint(label, " attempt ", d.Attempt)
}

func (a *agent[T]) adoptProcess(name string, p *mailbox.Process[T]) {
	a.add(name, commands{
		"Send": func(ctx context.Context, args []string) string {
			return status(p.Send(ctx, args[0], a.message(args[1])))
		},
		"Call": func(ctx context.Context, args []string) string {
			return a.received(mailbox.CallProcess[T](ctx, p, args[0], a.message(args[1])))
		},
		"Receive": func(ctx context.Context, _ []string) string {
			v, from, err := p.Receive(ctx)
			return result(a.label(v)+" from "+from, err)
		},
		"ReceiveFrom": func(ctx context.Context, args []string) string { return a.received(p.ReceiveFrom(ctx, args[0])) },
		"Accept":      func(ctx context.Context, _ []string) string { return a.accepted(p.Accept(ctx)) },
		"Watch":       func(ctx context.Context, args []string) string { return status(p.Watch(ctx, args[0])) },
		"Close":       plain(p.Close),
	})
}
