end

local reply = script()
return #unsent == 0 and reply or { -1, reply, unsent }
