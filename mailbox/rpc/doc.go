// Package rpc makes services with several methods, and pools of worker
// processes, with no code generation. Both sides share one declaration:
//
//	var (
//		Resize = rpc.Method[Picture, Picture]("resize")
//		Watch  = rpc.Stream[Filter, Event]("watch")
//	)
//
// A server gives each a handler in a [Service], and then calls [Service.Serve]
// or [Service.ServeIfWorker]. A caller reaches it through a [Client] or a [Pool].
//
// A call runs at most once, and its caller always gets a result or an error,
// whichever process is killed. Values are encoded as in package mailbox. A
// service is an ordinary mailbox, so tools and the bridge can call it too.
package rpc
