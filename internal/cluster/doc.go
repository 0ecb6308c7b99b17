// Package cluster shares pins and entries among processes, through Redis.
//
// A node is one sql.DB. It sends the daemon its status: the pins that it holds, and
// whether it wants another. The daemon answers with a pin that it took after it read
// that status, and with the history since the node's last. Both travel by Pub/Sub.
//
// Redis is trusted not to forge data, and with nothing else. Each answer names the
// request that it is for, so losing, delaying or repeating a message can only send a
// node to its own source of pins, and two daemons that both think they lead do no
// harm. An entry is judged against the history, however old it is.
//
//	address.go     the URL; link.go, a connection
//	format.go      names and checksums; message.go, what nodes and daemons say
//	node.go        joining; membership.go, staying joined
//	pins.go        asking for a pin; holds.go, keeping it
//	entries.go     the shared entries; build.go, whose they are; clear.go, dropping them
//	daemon.go      the daemon, and who leads; term.go, leading
//	table.go       its pins; backlog.go, its history; health.go, its report
package cluster
