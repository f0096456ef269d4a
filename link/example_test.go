package link_test

import (
	"context"
	"fmt"
	"log"
	"os/exec"
	"strings"

	"github.com/pipepost/pipepost/link"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// worker is what main runs when the program's argument is "worker".
func worker() {
	ctx := context.Background()
	parent, err := link.Inherit("jobs")
	check(err)
	var word string
	for parent.Receive(ctx, &word) == nil { // until the parent closes or dies
		check(parent.Send(ctx, strings.ToUpper(word)))
	}
}

func ExampleStart() {
	ctx := context.Background()
	child, theirs, err := link.Pipe()
	check(err)
	cmd := link.Self("worker")
	check(link.Start(cmd, link.Handles{"jobs": theirs}))

	var answer string
	check(child.Send(ctx, "hello"))
	check(child.Receive(ctx, &answer))
	fmt.Println(answer)

	check(child.Close())
	check(cmd.Wait())
	// Output: HELLO
}

func ExamplePipe() {
	type Point struct{ X, Y int }
	ctx := context.Background()
	a, b, err := link.Pipe()
	check(err)
	defer b.Close()
	check(a.Send(ctx, Point{3, 4}))
	check(a.Close())

	var p Point
	check(b.Receive(ctx, &p))
	fmt.Println(p)
	fmt.Println(b.Receive(ctx, &p))
	// Output:
	// {3 4}
	// EOF
}

func ExampleListen() {
	ctx := context.Background()
	go func() { // any process may do this, before Listen or after
		server, err := link.Dial(ctx, "greeter")
		check(err)
		defer server.Close()
		check(server.Send(ctx, "hello"))
	}()

	listener, err := link.Listen("greeter")
	check(err)
	defer listener.Close()
	client, err := listener.Accept(ctx)
	check(err)
	defer client.Close()
	var greeting string
	check(client.Receive(ctx, &greeting))
	fmt.Println(greeting)
	// Output: hello
}

func ExampleNew() {
	ctx := context.Background()
	cmd := exec.Command("cat") // stands for ssh, or a program in another language
	in, err := cmd.StdinPipe()
	check(err)
	out, err := cmd.StdoutPipe()
	check(err)
	check(cmd.Start())

	l := link.New(out, in)
	var back []int
	check(l.Send(ctx, []int{1, 2, 3}))
	check(l.Receive(ctx, &back))
	fmt.Println(back)

	check(l.Close())
	check(cmd.Wait())
	// Output: [1 2 3]
}
