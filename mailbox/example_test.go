package mailbox_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/pipepost/pipepost/mailbox"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// Each example plays both sides in one process. The calls are the same when
// the sides are two.
func Example() {
	type Job struct {
		File  string
		Pages int
	}
	ctx := context.Background()

	// The receiver makes the mailbox.
	inbox, err := mailbox.Create[Job]("printer", 10)
	check(err)
	defer inbox.Close()

	// A sender finds it by name.
	printer, err := mailbox.Open[Job](ctx, "printer")
	check(err)
	defer printer.Close()
	check(printer.Send(ctx, Job{"report.pdf", 12}))
	check(printer.Send(ctx, Job{"ticket.pdf", 1}))
	check(printer.Seal())

	for job, err := range inbox.All(ctx) {
		check(err)
		fmt.Println(job.File, job.Pages)
	}
	// Output:
	// report.pdf 12
	// ticket.pdf 1
}

func ExampleCall() {
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	server, err := mailbox.Create[[2]int]("divide", mailbox.Unbounded)
	check(err)
	defer server.Close()
	go func() {
		_ = mailbox.Serve(ctx, server, 4, func(_ context.Context, n [2]int) (int, error) {
			if n[1] == 0 {
				return 0, errors.New("division by zero")
			}
			return n[0] / n[1], nil
		})
	}()

	client, err := mailbox.Open[[2]int](ctx, "divide")
	check(err)
	defer client.Close()
	fmt.Println(mailbox.Call[int](ctx, client, [2]int{84, 2}))
	_, err = mailbox.Call[int](ctx, client, [2]int{1, 0})
	if remote, ok := errors.AsType[*mailbox.RemoteError](err); ok {
		fmt.Println(remote.Message)
	}
	// Output:
	// 42 <nil>
	// division by zero
}

func ExampleMailbox_Accept() {
	ctx := context.Background()
	jobs, err := mailbox.Create[string]("thumbnails", 10)
	check(err)
	defer jobs.Close()
	check(jobs.Send(ctx, "cat.jpg"))

	for done := false; !done; {
		d, err := jobs.Accept(ctx)
		check(err)
		fmt.Println(d.Value, "attempt", d.Attempt)
		if done = d.Attempt == 2; done {
			check(d.Ack())
		} else {
			check(d.Requeue()) // a worker's death does the same
		}
	}
	// Output:
	// cat.jpg attempt 1
	// cat.jpg attempt 2
}

func ExampleMailbox_Grant() {
	ctx := context.Background()
	old, err := mailbox.Create[string]("requests", 10)
	check(err)
	defer old.Close()
	check(old.Send(ctx, "queued before the move"))

	// The ticket is text, so it can travel in a flag, a file or a message.
	ticket, err := old.Grant(mailbox.Owner)
	check(err)
	successor, err := mailbox.Claim[string](ticket)
	check(err)
	defer successor.Close()

	_, err = old.Receive(ctx)
	fmt.Println(errors.Is(err, mailbox.ErrNotOwner))
	fmt.Println(successor.Receive(ctx))
	// Output:
	// true
	// queued before the move <nil>
}

func ExamplePersistent() {
	ctx := context.Background()
	writer, err := mailbox.Create[string]("outbox", mailbox.Unbounded, mailbox.Persistent())
	check(err)
	check(writer.Send(ctx, "kept with nobody attached"))
	check(writer.Close())

	reader, err := mailbox.Open[string](ctx, "outbox")
	check(err)
	defer reader.Close()
	fmt.Println(reader.Receive(ctx))
	check(mailbox.Remove("outbox"))
	// Output: kept with nobody attached <nil>
}

func ExampleOverwrite() {
	ctx := context.Background()
	readings, err := mailbox.Create[int]("thermometer", 2, mailbox.Overwrite())
	check(err)
	defer readings.Close()
	for _, degrees := range []int{18, 19, 20, 21, 22} {
		check(readings.Send(ctx, degrees))
	}

	latest := make([]int, 10)
	n, err := readings.ReceiveBatch(ctx, latest)
	check(err)
	stats, err := readings.Stats()
	check(err)
	fmt.Println(latest[:n], "dropped", stats.Dropped)
	// Output: [21 22] dropped 3
}

func ExampleSelect() {
	ctx := context.Background()
	lines, err := mailbox.Create[string]("lines", 10)
	check(err)
	defer lines.Close()
	signals, err := mailbox.Create[int]("signals", 1)
	check(err)
	defer signals.Close()
	cases := []mailbox.Case{
		lines.Case(func(line string) error { fmt.Println("line", line); return nil }),
		signals.Case(func(n int) error { return fmt.Errorf("signal %d", n) }),
	}

	check(lines.Send(ctx, "hello"))
	check(mailbox.Select(ctx, cases...))
	check(signals.Send(ctx, 15))
	fmt.Println(mailbox.Select(ctx, cases...))
	// Output:
	// line hello
	// signal 15
}

func ExampleRegister() {
	ctx := context.Background()
	hub, err := mailbox.Register[string]("hub", 10)
	check(err)
	defer hub.Close()
	sensor, err := mailbox.Register[string]("sensor", 10)
	check(err)

	check(sensor.Send(ctx, "hub", "door open"))
	check(sensor.Close())
	text, from, err := hub.Receive(ctx)
	check(err)
	fmt.Println(from, "says", text)

	_, err = hub.ReceiveFrom(ctx, "sensor")
	fmt.Println(errors.Is(err, mailbox.ErrGone))
	// Output:
	// sensor says door open
	// true
}
