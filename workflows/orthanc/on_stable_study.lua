-- Verify each study once it is stable. The command runs in the background, since it calls this server, which
-- answers no request while a Lua function runs.
function OnStableStudy(studyId, tags, metadata)
  local command = GetOrthancConfiguration()["BidsSift"]["Command"]
  assert(string.match(studyId, "^[0-9a-f-]+$")) -- it goes to a shell
  os.execute(command .. " --study " .. studyId .. " &")
end
